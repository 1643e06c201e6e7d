"""Finds a kernel in memory or on disk, or else has it compiled and checked."""

import collections
import hashlib
import threading
import time
import weakref

import mujoco

from zoplan.physics.compiled import cache
from zoplan.physics.compiled.codegen.machine import Target
from zoplan.physics.compiled.compile_process import Compilation, Job, build
from zoplan.physics.compiled.dump import dump_folder
from zoplan.physics.compiled.kernel import Kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec

_KEPT_IN_MEMORY = 32
_ACTIVE_SECONDS = 10.0  # for which a thread counts as ticking after its last rollout
_LOADED: collections.OrderedDict[str, Kernel] = collections.OrderedDict()
_LAST_ROLLOUTS = weakref.WeakKeyDictionary[threading.Thread, float]()
_LOCK = threading.Lock()  # for those two tables. Nothing slow happens under it


def kernel_key(m: Description, spec: KernelSpec, target: Target) -> str:
    """Return a hash of everything that the machine code depends on."""
    parts = (m.digest(), spec.text(), target, mujoco.__version__, cache.compiler_version())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def stored_kernel(job: Job) -> Kernel | None:
    """Return the job's kernel if it was compiled before. A dump needs it compiled again."""
    with _LOCK:
        if job.key in _LOADED:
            _LOADED.move_to_end(job.key)
            return _LOADED[job.key]
    code = None if dump_folder() else cache.load(job.key)
    return None if code is None else load_kernel(job, code)


def load_kernel(job: Job, code: bytes) -> Kernel:
    """Load the job's machine code, and keep it for others who need the same."""
    return _kept(job.key, Kernel(job.inputs.description, job.spec, job.target, code))


def new_kernel(job: Job) -> Kernel:
    """Compile and check the job's kernel. Raise `UnsupportedModelError` if it is wrong.

    Tracing holds the GIL and LLVM has a lock of its own, for seconds. So while another thread is
    ticking, a helper process does the work.
    """
    if _is_another_thread_active():
        compilation = Compilation(job)
        try:
            code = compilation.result()
        finally:
            compilation.cancel()
        if code is not None:
            return load_kernel(job, code)
    return _kept(job.key, build(job)[0])


def note_rollout() -> None:
    """Record that the calling thread is ticking."""
    thread, now = threading.current_thread(), time.monotonic()
    with _LOCK:
        _LAST_ROLLOUTS[thread] = now


def _is_another_thread_active() -> bool:
    with _LOCK:
        others = [
            item for item in _LAST_ROLLOUTS.items() if item[0] is not threading.current_thread()
        ]
    since = time.monotonic() - _ACTIVE_SECONDS
    return any(thread.is_alive() and last > since for thread, last in others)


def _kept(key: str, kernel: Kernel) -> Kernel:
    with _LOCK:
        _LOADED[key] = kernel
        dropped = _LOADED.popitem(last=False) if len(_LOADED) > _KEPT_IN_MEMORY else None
    del dropped  # freeing machine code waits for LLVM's lock, so it happens outside of ours
    return kernel
