"""The convex collider's machine code, and the memory that a thread needs in order to call it."""

import functools
import hashlib
import struct

import mujoco
import numpy as np

from zoplan.physics.compiled import cache
from zoplan.physics.compiled.codegen.emit import ENTRY_POINT, emit
from zoplan.physics.compiled.codegen.machine import Module, assemble, host_target
from zoplan.physics.compiled.collision.convex.epa import MOST_ITERATIONS
from zoplan.physics.compiled.collision.convex.job import JOB, LANES
from zoplan.physics.compiled.collision.convex.routine import trace_routine
from zoplan.physics.compiled.model.pairs import searches_precisely

_HEADER = struct.Struct("<I")  # the size of the scratch memory
_ALIGNMENT = 64


@functools.cache
def _loaded() -> tuple[Module, int]:
    """Return the code and the size of its scratch memory. It is compiled once for each machine."""
    target = host_target()
    key = hashlib.sha256(repr((__name__, target, cache.compiler_version())).encode()).hexdigest()
    if (code := cache.load(key)) is None:
        source = emit(trace_routine(), LANES, target.is_windows)
        code = _HEADER.pack(source.scratch_bytes) + assemble(source.text, target, has_branches=True)
        cache.store(key, code)
    return Module(code[_HEADER.size :], target), _HEADER.unpack_from(code)[0]


class ConvexCollider:
    """One thread's job and scratch memory.

    Attributes:
        addresses: Those of the function, the `JOB` and the scratch memory.
    """

    def __init__(self, option: mujoco.MjOption) -> None:
        module, scratch_bytes = _loaded()
        self._job = np.zeros(1, JOB)
        self._job["tolerance"] = option.ccd_tolerance
        if searches_precisely(option):
            self._job["iterations"] = min(option.ccd_iterations, MOST_ITERATIONS)
        self._job["finds_several"] = not option.disableflags & mujoco.mjtDisableBit.mjDSBL_MULTICCD
        memory = np.zeros(scratch_bytes + _ALIGNMENT, np.uint8)
        self._scratch = memory[-memory.ctypes.data % _ALIGNMENT :][:scratch_bytes].view(np.int64)
        self._scratch[0] = self._job.ctypes.data
        self.addresses = (module.address(ENTRY_POINT), self._scratch[0], self._scratch.ctypes.data)
