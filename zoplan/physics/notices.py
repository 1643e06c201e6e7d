"""Warnings that are logged once for each thing that the user makes, however many parts it has."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHARED: ContextVar[set[str] | None] = ContextVar("warned", default=None)
_FIGURE = re.compile(r"(?<= )\d[\d.e+-]*")


def logged_warnings() -> set[str]:
    """Return the record of warnings for a new object. It is empty, unless one is being shared."""
    shared = _SHARED.get()
    return set() if shared is None else shared


@contextmanager
def sharing_warnings(warned: set[str] | None = None) -> Iterator[None]:
    """Let all objects that are made in the block share one record, which may be `warned`."""
    token = _SHARED.set(logged_warnings() if warned is None else warned)
    try:
        yield
    finally:
        _SHARED.reset(token)


def warn_once(warned: set[str], message: str, logger: str = "zoplan") -> None:
    """Log the message, unless one that differs only in its figures has been logged."""
    if (gist := _FIGURE.sub("", message)) not in warned:
        warned.add(gist)
        logging.getLogger(logger).warning("%s", message)
