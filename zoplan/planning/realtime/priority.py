"""Lets the loop that sends commands interrupt the planner."""

import ctypes
import os
import platform
import struct
import sys

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # which libc only lately wraps
_LONG_SLICE_NS, _NICER = 100_000_000, 5


def give_way() -> None:
    """For the calling thread and those that it starts. Where it cannot be done, nothing happens.

    Linux lets a thread that wakes wait for the next timer tick, up to 4 ms, unless the running one
    is both nicer and, from 6.12 on, has asked for longer time slices. Idle priority would do as
    well, but any other program could then starve the planner.
    """
    number = _SCHED_SETATTR.get(platform.machine())
    if sys.platform == "linux" and number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        layout, nice = struct.Struct("IIQiIQQQ"), os.getpriority(os.PRIO_PROCESS, 0) + _NICER
        request = layout.pack(layout.size, os.SCHED_OTHER, 0, nice, 0, _LONG_SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, request, 0)
