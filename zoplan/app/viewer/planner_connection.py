"""The planner's end of the connection to the window. The window asks, so sending never waits."""

import contextlib
import importlib.util
import subprocess
import time
from typing import Protocol, Self

from zoplan.app.viewer.messages import Frame, Request, Scene
from zoplan.processes import check_posix, start_connected

_CLOSE_SECONDS, _MOST_REQUESTS = 3.0, 64
_DRAWING_SECONDS, _HURRIED_FRAME_SECONDS = 0.012, 1 / 15
MOST_LAG = 0.04  # seconds behind the clock, which the next ticks make up for


class Source(Protocol):
    """What the window shows. Its other methods are the actions that the window may request."""

    def frame(self) -> Frame:
        """How things stand now."""


def check_studio() -> None:
    """Raises `ModuleNotFoundError`, saying what to install, or `OSError` on Windows."""
    check_posix("The viewer")
    if importlib.util.find_spec("mujoco.studio") is None or not importlib.util.find_spec(
        "websockets"
    ):
        raise ModuleNotFoundError(
            "The viewer needs MuJoCo Studio. Run `pip install mujoco-studio`."
        )


class PlannerConnection:
    """Starts the window's process, and ends it when closed."""

    def __init__(self, scene: Scene, source: Source, port: int) -> None:
        check_studio()
        self._source, self._owes_frame, self._sent = source, False, 0.0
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
        """Carry out the window's requests, and sleep, until that time on the monotonic clock.

        It stays up to `MOST_LAG` longer while the window draws, since a plan made meanwhile would
        lose a core. A caller that is this late already is not kept, and gets fewer frames.
        """
        overdue = 0
        while overdue < _MOST_REQUESTS:
            end = max(until, self._offer_frame(until + MOST_LAG))
            if not self._connection.poll(max(0, end - time.monotonic())):
                return
            request = self._receive()
            assert isinstance(request, Request)
            if request.action == "frame":
                self._owes_frame = True
            else:
                getattr(self._source, request.action)(*request.arguments)
            overdue += time.monotonic() > end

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

    def _offer_frame(self, latest: float) -> float:
        """Send one if it is wanted, and say until when the window needs the cores to draw it."""
        now = time.monotonic()
        can_wait = now + _DRAWING_SECONDS <= latest
        if self._owes_frame and (can_wait or now >= self._sent + _HURRIED_FRAME_SECONDS):
            self._owes_frame, self._sent = False, now
            with contextlib.suppress(ConnectionError):  # `_receive` reports it
                self._connection.send(self._source.frame())
        return min(self._sent + _DRAWING_SECONDS, latest)

    def _receive(self) -> object:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise OSError(f"The viewer ended with the status {self._process.wait()}.") from None
