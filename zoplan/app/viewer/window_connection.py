"""The window's end of the connection: the newest frame, and the last ticks."""

import collections
import contextlib
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import mujoco

from zoplan.app.viewer.messages import Frame, Futures, Request, Scene, Tick

FRAME_SECONDS = 1 / 30
PLOTTED_SECONDS = 5.0
_MOST_TICKS = 2500


class WindowConnection:
    """Holds the newest frame. One thread runs `follow`, and replaces the attributes whole."""

    def __init__(self, connection: Connection, scene: Scene, first: Frame) -> None:
        self._connection = connection
        self._lock = threading.Lock()
        self.scene = scene
        self.ticks = collections.deque[Tick](maxlen=_MOST_TICKS)
        self.futures: tuple[Futures, mujoco.MjModel] | None = None
        self._has_new_frame = threading.Event()
        self._take(first)

    def request(self, action: str, *arguments: Any) -> None:
        """Have the planner's process do something."""
        with self._lock, contextlib.suppress(OSError):  # `follow` notices a lost connection
            self._connection.send(Request(action, arguments))

    def follow(self, show: Callable[[Frame], None]) -> None:
        """Ask for frames until the planner's process ends."""
        with contextlib.suppress(EOFError, OSError):
            while True:
                due = time.monotonic() + FRAME_SECONDS
                self.request("frame")
                self._take(self._connection.recv())
                show(self.frame)
                self._has_new_frame.set()
                time.sleep(max(0.0, due - time.monotonic()))

    def await_frame(self) -> None:
        """Wait for a new frame, but not so long that a slow planner freezes the panels."""
        self._has_new_frame.wait(3 * FRAME_SECONDS)
        self._has_new_frame.clear()

    def _take(self, frame: Frame) -> None:
        self.frame = frame
        ticks = self.ticks
        now = frame.state[0]
        if ticks and ticks[-1].time > now:  # a reset
            ticks.clear()
        ticks.extend(frame.ticks)
        while ticks and ticks[0].time < now - max(PLOTTED_SECONDS, 50 * self.scene.period):
            ticks.popleft()
        if (futures := frame.futures) is not None:
            model = futures.model or (self.futures and self.futures[1])
            self.futures = (futures, model)
