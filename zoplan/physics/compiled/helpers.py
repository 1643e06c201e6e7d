"""Threads that join in a piece of work. A `ThreadPoolExecutor` takes three times as long to."""

import functools
import os
import queue
import threading
from collections.abc import Callable


class Shared:
    """`work` runs in the helpers that are in time, and in the caller. Each ends when all is taken.

    The helpers hold on to `work`, so its memory stays alive if the caller is interrupted.
    """

    def __init__(self, work: Callable[[], None], helpers: int) -> None:
        self._work = work
        self._places = [threading.Lock() for _ in range(helpers)]
        for number, place in enumerate(self._places):
            _inbox(number, os.getpid()).put((self, place))

    def finish(self) -> None:
        """Take part, and wait for the helpers that have begun. A late one stays out."""
        self._work()
        for place in self._places:
            place.acquire()

    def join_in(self, place: threading.Lock) -> None:
        """What a helper does."""
        if place.acquire(blocking=False):
            try:
                self._work()
            finally:
                place.release()


_Inbox = queue.SimpleQueue[tuple[Shared, "threading.Lock"]]


@functools.cache
def _inbox(number: int, process: int) -> _Inbox:
    """Of a helper in this process: a forked child has none of its parent's threads."""
    inbox: _Inbox = queue.SimpleQueue()
    threading.Thread(target=_serve, args=(inbox,), name="zoplan-rollout", daemon=True).start()
    return inbox


def _serve(inbox: _Inbox) -> None:
    while True:
        Shared.join_in(*inbox.get())
