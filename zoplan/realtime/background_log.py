"""Logging from a thread of its own, since a handler may block and a command must not."""

import logging
import math
import queue
import threading
import time

from zoplan.processes import leave_real_time

_QUIET_SECONDS = 1.0


class BackgroundLog:
    """Logs each topic at most once a second, so that a flickering fault floods nothing."""

    def __init__(self) -> None:
        self._notes: queue.SimpleQueue[tuple[str, int, str] | None] = queue.SimpleQueue()
        self._last: dict[str, float] = {}
        self._thread = threading.Thread(target=self._write, name="zoplan-log", daemon=True)
        self._thread.start()

    def note(
        self, topic: str, message: str, level: int = logging.WARNING, logger: str = "zoplan"
    ) -> None:
        """Queue a message, unless its topic was logged a moment ago. It never blocks."""
        if (now := time.monotonic()) >= self._last.get(topic, -math.inf) + _QUIET_SECONDS:
            self._last[topic] = now
            self._notes.put((logger, level, message))

    def close(self) -> None:
        """Log the messages that are still queued, and end the thread."""
        self._notes.put(None)
        self._thread.join(_QUIET_SECONDS)

    def _write(self) -> None:
        leave_real_time()
        while (note := self._notes.get()) is not None:
            logger, level, message = note
            logging.getLogger(logger).log(level, "%s", message)
