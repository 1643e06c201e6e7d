"""Warnings that are logged once for each thing that the user makes, however many parts it has."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHARED: ContextVar[set[str] | None] = ContextVar("said", default=None)
_FIGURE = re.compile(r"(?<= )\d[\d.e+-]*")


def said_so_far() -> set[str]:
    """The record of warnings for a new object: an empty one, unless it is being shared."""
    shared = _SHARED.get()
    return set() if shared is None else shared


@contextmanager
def sharing_warnings(said: set[str] | None = None) -> Iterator[None]:
    """All that is made in the body keeps one record of its warnings, which may be `said`."""
    token = _SHARED.set(said_so_far() if said is None else said)
    try:
        yield
    finally:
        _SHARED.reset(token)


def warn_once(said: set[str], message: str, logger: str = "zoplan") -> None:
    """A message that differs only in its figures, as after an edit to the model, is no news."""
    if (gist := _FIGURE.sub("", message)) not in said:
        said.add(gist)
        logging.getLogger(logger).warning("%s", message)
