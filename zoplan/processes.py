"""Helper processes and threads: how they start, and how they keep out of a control loop's way."""

import contextlib
import ctypes
import os
import platform
import socket
import struct
import subprocess
import sys
from multiprocessing.connection import Connection

# These are the numbers of the system call, which only recent versions of libc wrap.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_LONG_SLICE_NS = 100_000_000
_NICER = 5


def check_posix(feature: str) -> None:
    """Refuse a feature whose helper process inherits a descriptor, which Windows cannot pass on."""
    if sys.platform == "win32":
        raise OSError(f"{feature} does not work on Windows. Use Linux, WSL 2 or macOS for it.")


def python_command(module: str, argument: object) -> list[str]:
    """Return a command that calls the module's `serve`, with `argument` as `sys.argv[1]`.

    It finds modules where this process does. Unlike `multiprocessing`, it does not run the user's
    main script again.
    """
    # Libraries start threads as they are imported, and those would keep a real-time policy.
    program = (
        f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as p; p.leave_real_time();"
        f" import {module} as m; m.serve()"
    )
    return [sys.executable, "-c", program, str(argument), *map(str, sys.path)]


def start_connected(module: str, stdin: int) -> tuple["subprocess.Popen[bytes]", Connection]:
    """Start a process that runs the module's `serve`, and return it with a connection to it.

    `serve` finds the other end at the descriptor `sys.argv[1]`. The process has its own process
    group, so that Ctrl-C reaches it only through its owner.
    """
    ours, theirs = socket.socketpair()
    with ours, theirs:
        command = python_command(module, theirs.fileno())
        passed = [theirs.fileno()]
        process = subprocess.Popen(command, stdin=stdin, pass_fds=passed, process_group=0)
        return process, Connection(ours.detach())


def leave_real_time() -> None:
    """Drop a real-time policy and a negative nice value, which a thread inherits from its maker.

    It holds for the calling thread and those that it starts, and needs no privilege.
    """
    if sys.platform != "linux":
        return
    with contextlib.suppress(OSError):
        policy = os.sched_getscheduler(0)
        flag = policy & os.SCHED_RESET_ON_FORK
        if policy - flag in (os.SCHED_FIFO, os.SCHED_RR):
            os.sched_setscheduler(0, os.SCHED_OTHER | flag, os.sched_param(0))
    with contextlib.suppress(OSError):
        if os.getpriority(os.PRIO_PROCESS, 0) < 0:
            os.setpriority(os.PRIO_PROCESS, 0, 0)


def give_way() -> None:
    """Lower the priority of the calling thread and of those that it starts, where that is possible.

    Linux lets a thread that wakes wait for the next timer tick, up to 4 ms, unless the running one
    is both nicer and, from 6.12 on, has asked for longer time slices. Idle priority would do as
    well, but any other program could then starve the planner.
    """
    leave_real_time()
    number = _SCHED_SETATTR.get(platform.machine())
    if sys.platform == "linux" and number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        layout = struct.Struct("IIQiIQQQ")
        nice = os.getpriority(os.PRIO_PROCESS, 0) + _NICER
        request = layout.pack(layout.size, os.SCHED_OTHER, 0, nice, 0, _LONG_SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, request, 0)
