"""The planner's end of the connection to the window. The window asks, so sending never waits."""

import contextlib
import importlib.util
import subprocess
import time
from typing import Protocol, Self

from zoplan.app.viewer.messages import Frame, Request, Scene
from zoplan.processes import start_connected

_CLOSE_SECONDS, _MOST_REQUESTS = 3.0, 64
_DRAWING_SECONDS = 0.01  # about what the window needs for a frame


class Source(Protocol):
    """What the window shows. Its other methods are the actions that the window may request."""

    def frame(self) -> Frame:
        """How things stand now."""


def check_studio() -> None:
    """Raises `ModuleNotFoundError`, saying what to install."""
    if importlib.util.find_spec("mujoco.studio") is None or not importlib.util.find_spec(
        "websockets"
    ):
        raise ModuleNotFoundError(
            "The viewer needs MuJoCo Studio. Run `pip install mujoco-studio`."
        )


class Link:
    """Starts the window's process, and ends it when closed."""

    def __init__(self, scene: Scene, source: Source, port: int) -> None:
        check_studio()
        self._source, self._owes_frame = source, False
        self._process, self._connection = start_connected(
            "zoplan.app.viewer.window", subprocess.DEVNULL
        )
        try:
            self._connection.send((scene, source.frame(), port))
            if failure := self._receive():
                raise OSError(failure)
        except BaseException:
            self.close()
            raise

    def serve(self, until: float) -> None:
        """Carry out the window's requests, and sleep, until that time on the monotonic clock."""
        # The window draws when a frame arrives. During the next plan, that would cost a core.
        self._carry_out(until - _DRAWING_SECONDS, may_send=True)
        self._carry_out(until, may_send=False)

    def close(self) -> None:
        """The window ends when the connection does, also if this process is killed."""
        self._connection.close()
        try:
            self._process.wait(_CLOSE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _carry_out(self, until: float, *, may_send: bool) -> None:
        overdue = 0
        while overdue < _MOST_REQUESTS:
            if self._owes_frame and may_send:
                self._owes_frame = False
                with contextlib.suppress(ConnectionError):  # `_receive` reports it
                    self._connection.send(self._source.frame())
            if not self._connection.poll(max(0, until - time.monotonic())):
                return
            request = self._receive()
            assert isinstance(request, Request)
            if request.action == "frame":
                self._owes_frame = True
            else:
                getattr(self._source, request.action)(*request.arguments)
            overdue += time.monotonic() > until

    def _receive(self) -> object:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise OSError(f"The viewer ended with the status {self._process.wait()}.") from None
