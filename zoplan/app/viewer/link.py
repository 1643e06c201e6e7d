"""The planner's end of the connection to the window. The window asks, so sending never waits."""

import importlib.util
import subprocess
import time
from typing import Protocol, Self

from zoplan.app.viewer.messages import Frame, Request, Scene
from zoplan.processes import start_connected

_CLOSE_SECONDS, _MOST_REQUESTS = 3.0, 64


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
        self._source = source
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
        overdue = 0
        while overdue < _MOST_REQUESTS and self._connection.poll(max(0, until - time.monotonic())):
            request = self._receive()
            assert isinstance(request, Request)
            answer = getattr(self._source, request.action)(*request.arguments)
            if request.action == "frame":
                self._connection.send(answer)
            overdue += time.monotonic() > until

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

    def _receive(self) -> object:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise OSError(f"The viewer ended with the status {self._process.wait()}.") from None
