"""A traced program as a function that Python can call in a few microseconds."""

import ctypes
import struct

from zoplan.physics.compiled.codegen.emit import ENTRY_POINT
from zoplan.physics.compiled.codegen.machine import Module, assemble, host_target
from zoplan.physics.compiled.codegen.program import Program
from zoplan.physics.compiled.codegen.prune import prune
from zoplan.physics.compiled.codegen.routines.emit import RoutineEmitter

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_ALIGNMENT = 64


class Routine:
    """Compiles a program for this CPU. Any thread may call the result.

    `kinds` has a "q" for each argument that is an integer or an address, and a "d" for each number.
    The program reads argument i as `size(i)` or as `uniform_input(i)`.
    """

    def __init__(self, program: Program, lanes: int, kinds: str) -> None:
        target = host_target()
        prune(program)
        emitter = RoutineEmitter(program, lanes)
        source = emitter.source(target.is_windows)
        self._module = Module(assemble(source.text, target), target)
        self._function = _SIGNATURE(self._module.address(ENTRY_POINT))
        self._pack = struct.Struct(kinds).pack
        self._scratch_bytes = source.scratch_bytes + _ALIGNMENT if emitter.offsets else 0

    def __call__(self, *arguments: float) -> None:
        packed, scratch = self._pack(*arguments), None
        if self._scratch_bytes:
            memory = ctypes.create_string_buffer(self._scratch_bytes)
            scratch = -(-ctypes.addressof(memory) // _ALIGNMENT) * _ALIGNMENT
        self._function(packed, packed, None, None, scratch)
