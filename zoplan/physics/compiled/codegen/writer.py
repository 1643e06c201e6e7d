"""The types, names, constants and addresses that any instruction of LLVM IR needs."""

import itertools
import struct
from collections.abc import Sequence

import numpy as np

from zoplan.physics.compiled.codegen.memory import Array, Register
from zoplan.physics.compiled.codegen.program import Kind, Node, Program
from zoplan.physics.compiled.codegen.prune import walk
from zoplan.physics.compiled.codegen.symbols import Value


def _hexadecimal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


def _single(number: float) -> str:
    return _hexadecimal(float(np.float32(np.clip(number, -3e38, 3e38))))


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def store_of(value: Value) -> str:
    """LLVM would turn the store of a select into a masked one, which takes an AMD 40 cycles."""
    return "store volatile" if isinstance(value, Node) and value.op == "select" else "store"


class Writer:
    """The lines of IR so far, and where a program's values lie in its memory."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.program = program
        self.lanes = lanes
        # The lanes compute with this type. In memory outside the kernel they are always float32.
        self.real = "double" if program.is_double else "float"
        self.singles, self.doubles = f"<{lanes} x float>", f"<{lanes} x double>"
        self.vector_bytes = lanes * (8 if program.is_double else 4)
        self.types = {
            Kind.LANES: f"<{lanes} x {self.real}>",
            Kind.MASK: f"<{lanes} x i1>",
            Kind.OFFSETS: f"<{lanes} x i32>",
            Kind.QUADS: f"<{4 * lanes} x float>",
            Kind.UNIFORM: "double",
            Kind.FLAG: "i1",
            Kind.INDEX: "i64",
        }
        self.lines: list[str] = []
        self.constants: dict[tuple[str, str], int] = {}
        self.registers: dict[Array, str] = {}
        self.offsets: dict[object, int] = {}
        self.tables: dict[object, dict[Array, None]] = {}
        self.layouts: dict[object, tuple[dict[Array, int], int]] = {}
        self.scratch_bytes = 64  # after the thread's context
        self.loops: list[int] = []
        # A value that some table refers to is also kept in scratch memory.
        for node in walk(program.root):
            if node.op == "pick":
                for option in node.args[1:]:
                    self.reserve(option, self.vector_bytes)
            elif node.op in ("load", "store"):
                self.tables.setdefault(node.detail.table, {})[node.detail] = None

    def reserve(self, owner: object, size: int) -> int:
        if owner not in self.offsets:
            self.offsets[owner] = self.scratch_bytes
            self.scratch_bytes += _rounded_up(size, self.vector_bytes)
        return self.offsets[owner]

    def temporary(self, instruction: str) -> str:
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def name(self, value: Value, kind: Kind) -> str:
        if isinstance(value, Node):
            return f"%v{value.number}"
        if kind is Kind.LANES:
            return f"splat ({self.real} {self.constant(value)})"
        if kind is Kind.MASK:
            return f"splat (i1 {int(value)})"
        return _hexadecimal(value) if kind is Kind.UNIFORM else str(int(value))

    def constant(self, number: float) -> str:
        return (
            _hexadecimal(np.clip(number, -3e38, 3e38)) if self.real == "double" else _single(number)
        )

    def converted(self, instruction: str, given: str, wanted: str) -> str:
        """Return an instruction for the same value as a float or double, or as a vector of them."""
        if given == wanted:
            return instruction
        cast = "fpext" if "double" in wanted else "fptrunc"
        return f"{cast} {given} {self.temporary(instruction)} to {wanted}"

    def from_singles(self, instruction: str) -> str:
        return self.converted(instruction, self.singles, self.types[Kind.LANES])

    def typed(self, value: Value, kind: Kind = Kind.INDEX) -> str:
        kind = value.kind if isinstance(value, Node) else kind
        return f"{self.types[kind]} {self.name(value, kind)}"

    def operands(self, a: Value, b: Value) -> tuple[Kind, str]:
        kind = a.kind if isinstance(a, Node) else b.kind
        return kind, f"{self.typed(a, kind)}, {self.name(b, kind)}"

    def element(self, element_type: str, base: str, index: Value) -> str:
        return self.temporary(f"getelementptr {element_type}, ptr {base}, {self.typed(index)}")

    def address(self, array: Array, index: Value, lane: Value = None) -> str:
        if isinstance(array, Register):
            return self.registers.setdefault(array, f"%r{len(self.registers)}")
        offsets, row_bytes = self.row_layout(array.table)
        start = self.element("i8", "%scratch", self.reserve(array.table, array.size * row_bytes))
        row = self.element(f"[{row_bytes} x i8]", start, index)
        entry = self.element("i8", row, offsets[array])
        return entry if lane is None else self.element("double", entry, lane)

    def row_layout(self, table: object) -> tuple[dict[Array, int], int]:
        """Return where each array lies in a row of a table, and the row's size, in bytes."""
        if table not in self.layouts:
            arrays = sorted(self.tables[table], key=lambda array: array.kind is not Kind.LANES)
            sizes = [self.vector_bytes if array.kind is Kind.LANES else 8 for array in arrays]
            *offsets, end = itertools.accumulate(sizes, initial=0)
            self.layouts[table] = (
                dict(zip(arrays, offsets, strict=True)),
                _rounded_up(end, sizes[0]),
            )
        return self.layouts[table]

    def look_up(self, element_type: str, entries: list[str], index: Value) -> str:
        """Return a load from a table of constants. All tables are parts of one structure."""
        listed = ", ".join(f"{element_type} {entry}" for entry in entries)
        table = (f"[{len(entries)} x {element_type}]", f"[{listed}]")
        number = self.constants.setdefault(table, len(self.constants))
        place = f"getelementptr %Tables, ptr %tables, i32 0, i32 {number}, {self.typed(index)}"
        return f"load {element_type}, ptr {self.temporary(place)}"

    def look_up_integer(self, entries: Sequence[int], index: Value) -> str:
        if max(map(abs, entries)) >= 2**31:
            return self.look_up("i64", list(map(str, entries)), index)
        load = self.look_up("i32", list(map(str, entries)), index)
        return f"sext i32 {self.temporary(load)} to i64"

    def broadcast(self, scalar_type: str, scalar: str) -> str:
        vector = f"<{self.lanes} x {scalar_type}>"
        first = self.temporary(f"insertelement {vector} poison, {scalar_type} {scalar}, i32 0")
        zeros = f"{self.types[Kind.OFFSETS]} zeroinitializer"
        return f"shufflevector {vector} {first}, {vector} poison, {zeros}"

    def pointer(self, address: Value) -> str:
        return self.temporary(f"inttoptr {self.typed(address)} to ptr")
