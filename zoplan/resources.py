"""What the machine or container offers, and how much of it one batch may take."""

import functools
import math
import os

from zoplan.cgroups import cpu_quota, memory_limit

MAX_THREADS = 1024
_MAX_BATCH_BYTES = 4 * 2**30


def usable_cores() -> int:
    """Return the number of cores that this process may keep busy, which is at least one."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    # A fraction is rounded down. Linux stops every thread of a group that has used up its quota,
    # for up to a tenth of a second, and a control loop cannot afford that.
    return max(1, math.floor(min(cores, cpu_quota())))


@functools.cache
def batch_limit() -> int:
    """Return one batch's most bytes: 4 GiB, or half the memory of the machine or container."""
    limits = [2 * _MAX_BATCH_BYTES, memory_limit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return int(min(limits)) // 2


def check_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse a batch beyond the limit, before anything is allocated for it."""
    if needed_bytes > batch_limit():
        raise ValueError(
            f"{what} would need {needed_bytes / 2**30:,.1f} GiB of memory, and the limit is"
            f" {batch_limit() / 2**30:.1f} GiB. {remedy}"
        )
