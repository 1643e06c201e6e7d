"""Threads that run one kernel together.

Waking a Python thread and handing the GIL back and forth takes a quarter of a millisecond, which
is a tenth of a small batch. So the helpers never return to Python: they wait on the interpreter's
plain C locks, and poll for a moment before they sleep.
"""

import array
import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from zoplan.physics.compiled.codegen.machine import Module, assemble, host_target

T = TypeVar("T")
_POLLS = 4000  # about a third of a millisecond

# A seat is {kernel, sizes, inputs, source, output, scratch, start lock, done lock}. A helper that
# is late finds that the leader has taken its start lock back, and stays out.
_CODE = """
define internal ptr @field(ptr %seat, i64 %i) {{
  %at = getelementptr ptr, ptr %seat, i64 %i
  %value = load ptr, ptr %at
  ret ptr %value
}}
define internal void @work(ptr %seat) {{
  %job = load [6 x ptr], ptr %seat
  {arguments}
  call void %a0(ptr %a1, ptr %a2, ptr %a3, ptr %a4, ptr %a5)
  ret void
}}
define internal i1 @take(ptr %seat, i64 %i, i32 %blocks) {{
  %lock = call ptr @field(ptr %seat, i64 %i)
  %result = call i32 inttoptr (i64 {acquire} to ptr)(ptr %lock, i32 %blocks)
  %taken = icmp ne i32 %result, 0
  ret i1 %taken
}}
define internal void @give(ptr %seat, i64 %i) {{
  %lock = call ptr @field(ptr %seat, i64 %i)
  call void inttoptr (i64 {release} to ptr)(ptr %lock)
  ret void
}}
define internal void @wait(ptr %seat, i64 %i) {{
entry:
  br label %poll
poll:
  %polls = phi i32 [0, %entry], [%next, %poll]
  %next = add i32 %polls, 1
  %is_tired = icmp sge i32 %polls, {polls}
  %blocks = zext i1 %is_tired to i32
  {pause}
  %taken = call i1 @take(ptr %seat, i64 %i, i32 %blocks)
  br i1 %taken, label %end, label %poll
end:
  ret void
}}
define void @serve(ptr %seat) {{
  br label %again
again:
  call void @wait(ptr %seat, i64 6)
  %kernel = call ptr @field(ptr %seat, i64 0)
  %is_dismissed = icmp eq ptr %kernel, null
  br i1 %is_dismissed, label %end, label %work
work:
  call void @work(ptr %seat)
  call void @give(ptr %seat, i64 7)
  br label %again
end:
  ret void
}}
define void @invite_all(ptr %seats, i64 %helpers) {{
entry:
  br label %invite
invite:
  %i = phi i64 [1, %entry], [%next_i, %invite]
  %next_i = add i64 %i, 1
  %invited = getelementptr [8 x ptr], ptr %seats, i64 %i
  call void @give(ptr %invited, i64 6)
  %more_i = icmp slt i64 %i, %helpers
  br i1 %more_i, label %invite, label %end
end:
  ret void
}}
define void @join(ptr %seats, i64 %helpers) {{
own:
  call void @work(ptr %seats)
  br label %collect
collect:
  %k = phi i64 [1, %own], [%next_k, %collected]
  %next_k = add i64 %k, 1
  %seat = getelementptr [8 x ptr], ptr %seats, i64 %k
  %is_late = call i1 @take(ptr %seat, i64 6, i32 0)
  br i1 %is_late, label %collected, label %await
await:
  call void @wait(ptr %seat, i64 7)
  br label %collected
collected:
  %more_k = icmp slt i64 %k, %helpers
  br i1 %more_k, label %collect, label %end
end:
  ret void
}}
"""
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_SEAT = 8


@functools.cache
def _module() -> Module:
    target, api = host_target(), ctypes.pythonapi
    text = _CODE.format(
        arguments="\n".join(f"%a{i} = extractvalue [6 x ptr] %job, {i}" for i in range(6)),
        acquire=ctypes.cast(api.PyThread_acquire_lock, ctypes.c_void_p).value,
        release=ctypes.cast(api.PyThread_release_lock, ctypes.c_void_p).value,
        polls=_POLLS,
        pause="call void @llvm.x86.sse2.pause()" if target.triple.startswith("x86") else "",
    )
    return Module(assemble(text, target), target)


def _held_lock() -> int:
    lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))()
    acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
    acquire(("PyThread_acquire_lock", ctypes.pythonapi))(lock, 0)
    return lock


class _ThreadPool:
    """A leader's seat, and a thread on each of the others. They last until dismissed."""

    def __init__(self, size: int) -> None:
        self._module, self._seats = _module(), array.array("Q", bytes(8 * _SEAT * size))
        self._address = self._seats.buffer_info()[0]
        lead = (None, ctypes.c_void_p, ctypes.c_int64)
        self._invite = ctypes.PYFUNCTYPE(*lead)(self._module.address("invite_all"))
        self._join = ctypes.CFUNCTYPE(*lead)(self._module.address("join"))
        self._threads = []
        for seat in range(_SEAT, _SEAT * size, _SEAT):
            self._seats[seat + 6], self._seats[seat + 7] = _held_lock(), _held_lock()
            thread = threading.Thread(None, self._serve, "zoplan-rollout", (seat,), daemon=True)
            thread.start()
            self._threads.append(thread)

    def dismiss(self) -> None:
        for seat in range(_SEAT, len(self._seats), _SEAT):
            self._seats[seat] = 0
        self._invite(self._address, len(self._threads))
        for thread in self._threads:
            thread.join()

    def _serve(self, seat: int) -> None:
        serve = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._module.address("serve"))
        serve(self._address + 8 * seat)

    def run(self, job: Sequence[int], scratches: Sequence[int], meanwhile: Callable[[], T]) -> T:
        for number, scratch in enumerate(scratches):
            self._seats[_SEAT * number : _SEAT * number + 6] = array.array("Q", (*job, scratch))
        helpers = len(scratches) - 1
        try:
            self._invite(self._address, helpers)
            return meanwhile()
        finally:  # also after Ctrl-C, since the helpers are writing to the caller's memory
            self._join(self._address, helpers)


@functools.cache
def _idle_pools(process: int) -> dict[int, list[_ThreadPool]]:
    """Return this process's idle pools by size. A forked child has none of its parent's threads."""
    return {}


def dismiss_idle_threads() -> None:
    """End the threads that are not at work. A later batch starts new ones."""
    for idle in list(_idle_pools(os.getpid()).values()):
        with contextlib.suppress(IndexError):
            while True:
                idle.pop().dismiss()


def run_together(
    job: Sequence[int], scratches: Sequence[int], threads: int, meanwhile: Callable[[], T]
) -> T:
    """Call a kernel without the GIL, once for each scratch address, on up to `threads` threads.

    `job` holds the addresses of the kernel and of its other four arguments. The caller runs
    `meanwhile` while the helpers begin, and gets its result.
    """
    if len(scratches) == 1:
        _KERNEL(job[0])(*job[1:], scratches[0])
        return meanwhile()
    idle = _idle_pools(os.getpid()).setdefault(threads, [])
    try:
        pool = idle.pop()
    except IndexError:
        pool = _ThreadPool(threads)
    try:
        return pool.run(job, scratches, meanwhile)
    finally:  # also after Ctrl-C, or its threads would be left behind
        idle.append(pool)
