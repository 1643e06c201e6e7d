"""Keeps NumPy's and SciPy's linear algebra on one thread for a while.

The filter's matrices are just large enough for OpenBLAS to share them out. Beside a planner, each
product would then wait milliseconds for a core.

Of a program's threads, threadpoolctl only obeys the first that has ever set the limit.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

_LOCK = threading.Lock()
_users: list[list[int]] = []  # for each user, the libraries' own numbers of threads


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the threads until the last of the blocks that overlap has ended."""
    libraries = _libraries()
    with _LOCK:
        _users.append(_users[0] if _users else [each.get_num_threads() for each in libraries])
        for library in libraries if len(_users) == 1 else ():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            counts = _users.pop()
            if not _users:
                for library, count in zip(libraries, counts, strict=True):
                    library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)
