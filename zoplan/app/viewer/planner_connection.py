"""The planner's end of the connection to the window. The window asks, so sending never waits."""

import contextlib
import importlib.util
import subprocess
import time
from typing import Protocol, Self

from zoplan.app.viewer.messages import Frame, Request, Scene
from zoplan.processes import check_posix, start_connected

_CLOSE_SECONDS = 3.0
_MOST_REQUESTS = 64
_DRAWING_SECONDS = 0.012
_HURRIED_FRAME_SECONDS = 1 / 15
MOST_LAG = 0.04  # the plant may fall this many seconds behind the clock, and then catches up


class Source(Protocol):
    """What the window shows. Its other methods are the actions that the window may request."""

    def frame(self) -> Frame:
        """Return the present frame."""


def check_studio() -> None:
    """Raise a `ModuleNotFoundError` that says what to install, or `OSError` on Windows."""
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
        self._source = source
        self._owes_frame = False
        self._sent = 0.0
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

        It waits up to `MOST_LAG` longer while the window draws, since a plan made meanwhile would
        lose a core. A caller that is already this late does not wait, and sends fewer frames.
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
        """End the window by closing the connection. It also ends if this process is killed."""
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
        """Send a frame if one is wanted, and return until when the window needs the cores."""
        now = time.monotonic()
        can_wait = now + _DRAWING_SECONDS <= latest
        if self._owes_frame and (can_wait or now >= self._sent + _HURRIED_FRAME_SECONDS):
            self._owes_frame = False
            self._sent = now
            with contextlib.suppress(ConnectionError):  # `_receive` reports it
                self._connection.send(self._source.frame())
        return min(self._sent + _DRAWING_SECONDS, latest)

    def _receive(self) -> object:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise OSError(f"The viewer ended with the status {self._process.wait()}.") from None
