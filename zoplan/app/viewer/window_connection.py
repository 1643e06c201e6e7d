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

FRAME_SECONDS, PLOTTED_SECONDS = 1 / 30, 5.0
_MOST_TICKS = 2500


class WindowConnection:
    """One thread runs `follow`, and replaces the attributes whole."""

    def __init__(self, connection: Connection, scene: Scene, first: Frame) -> None:
        self._connection, self._lock, self.scene = connection, threading.Lock(), scene
        self.ticks = collections.deque[Tick](maxlen=_MOST_TICKS)
        self.futures: tuple[Futures, mujoco.MjModel] | None = None
        self._news = threading.Event()
        self._take(first)

    def request(self, action: str, *arguments: Any) -> None:
        """Have the planner's process do something."""
        with self._lock, contextlib.suppress(OSError):  # `follow` notices that it has gone
            self._connection.send(Request(action, arguments))

    def follow(self, show: Callable[[Frame], None]) -> None:
        """Ask for frames until the planner's process ends."""
        with contextlib.suppress(EOFError, OSError):
            while True:
                due = time.monotonic() + FRAME_SECONDS
                self.request("frame")
                self._take(self._connection.recv())
                show(self.frame)
                self._news.set()
                time.sleep(max(0.0, due - time.monotonic()))

    def await_frame(self) -> None:
        """Wait for a new frame, but not so long that a slow planner freezes the panels."""
        self._news.wait(3 * FRAME_SECONDS)
        self._news.clear()

    def _take(self, frame: Frame) -> None:
        self.frame, ticks, now = frame, self.ticks, frame.state[0]
        if ticks and ticks[-1].time > now:  # a reset
            ticks.clear()
        ticks.extend(frame.ticks)
        while ticks and ticks[0].time < now - max(PLOTTED_SECONDS, 50 * self.scene.period):
            ticks.popleft()
        if (futures := frame.futures) is not None:
            model = futures.model or (self.futures and self.futures[1])
            self.futures = (futures, model)
