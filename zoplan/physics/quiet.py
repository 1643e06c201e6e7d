"""Keeping MuJoCo and dm_control quiet."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mujoco

_QUIET_LOCK = threading.Lock()
_quiet_users: list[tuple[bool, bool, Any]] = []


@contextmanager
def quiet_mujoco() -> Iterator[None]:
    """Keep MuJoCo from printing a warning, and writing a log file, for every diverged sample."""
    with _QUIET_LOCK:
        _quiet_users.append(_quiet_users[0] if _quiet_users else _swap_logging(False, False, None))
    try:
        yield
    finally:
        with _QUIET_LOCK:
            found = _quiet_users.pop()
            if not _quiet_users:
                _swap_logging(*found)


def _swap_logging(to_console: bool, to_file: bool, handler: Any) -> tuple[bool, bool, Any]:
    config = mujoco.MjLogConfig.get()
    found = (config.logto_console, config.logto_file, mujoco.get_mju_user_warning())
    config.logto_console, config.logto_file = to_console, to_file
    config.set()
    mujoco.set_mju_user_warning(handler)  # dm_control installs one
    return found


@contextmanager
def quiet_dm_control() -> Iterator[None]:
    """Silence dm_control's complaints of a missing display, and of deprecations in its models."""
    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.getLogger("absl").setLevel(level)
