"""What the machine offers, and how much of it one batch may take."""

import functools
import os
from pathlib import Path

MAX_THREADS = 1024
_MAX_BATCH_BYTES = 4 * 2**30


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def batch_limit() -> int:
    """Return one batch's most bytes: 4 GiB, or half the memory of the machine or container."""
    limits = [2 * _MAX_BATCH_BYTES]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits) // 2


def check_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse a batch beyond the limit, before anything is allocated for it."""
    if needed_bytes > batch_limit():
        raise ValueError(
            f"{what} would need {needed_bytes / 2**30:,.1f} GiB of memory, and the limit is"
            f" {batch_limit() / 2**30:.1f} GiB. {remedy}"
        )
