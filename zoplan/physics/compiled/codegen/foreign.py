"""Memory and functions outside the kernel. Their addresses are inputs, so no kernel holds one."""

import math
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled.codegen.program import Kind, Node
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, maximum, minimum, shared, widen

# For each NumPy type, what it is read as, and its name in LLVM.
_TYPES = {
    "float32": (Kind.LANES, "float"),
    "float64": (Kind.UNIFORM, "double"),
    "int32": (Kind.INDEX, "i32"),
    "int64": (Kind.INDEX, "i64"),
}


def record(
    address: Value, dtype: np.dtype, index: Value = 0, changes: bool = False
) -> SimpleNamespace:
    """The fields of an entry of a structured array. Only those that are used get loaded.

    Memory that `changes` while the kernel runs is read at this very point of the program.
    """
    return _fields(address + index * dtype.itemsize, dtype, changes, Kind.LANES)


def scalar_record(
    address: Value, dtype: np.dtype, index: Value = 0, changes: bool = False
) -> SimpleNamespace:
    """The same fields for code that serves one sample, in which a float32 becomes a scalar."""
    return _fields(address + index * dtype.itemsize, dtype, changes, Kind.UNIFORM)


def _fields(start: Value, dtype: np.dtype, changes: bool, singles: Kind) -> SimpleNamespace:
    fields = {}
    for name, (field, offset, *_) in (dtype.fields or {}).items():
        kind, scalar = _TYPES[field.base.name]
        kind = singles if kind is Kind.LANES else kind
        places = [
            (start + (offset + k * field.base.itemsize),) for k in range(math.prod(field.shape))
        ]
        values = [
            Symbol("peek", kind, at, scalar) if changes else shared("fetch", kind, at, scalar)
            for at in places
        ]
        fields[name] = np.array(values, object).reshape(field.shape) if field.shape else values[0]
    return SimpleNamespace(**fields)


def poke(address: Value, value: Value) -> None:
    """Write a shared value as a float64, or an integer as an int64."""
    Node("poke", Kind.NOTHING, (address, value))


def poke_lanes(address: Value, value: Value) -> None:
    """Write the lanes as consecutive float64 values."""
    Node("poke_lanes", Kind.NOTHING, (address, widen(value)))


def peek_lanes(address: Value) -> Symbol:
    """Read consecutive float64 values, one for each lane, at this very point of the program."""
    return Symbol("peek_lanes", Kind.LANES, (address,))


def prefetch(address: Value) -> None:
    """Start loading a line of memory into the cache."""
    Node("prefetch", Kind.NOTHING, (address,))


def gather(address: Value, row: Value, last: Value) -> np.ndarray:
    """Each lane's own row of a float32 table [last + 1, 4]. Any other row, or NaN, reads an end."""
    rows = shared("rows", Kind.QUADS, (address, widen(minimum(maximum(row, 0.0), last))))
    return np.array([shared("column", Kind.LANES, (rows,), k) for k in range(4)], object)


def call(function: Value, *arguments: Value) -> Symbol:
    """Call a C function of 64-bit integers and doubles, which returns a 64-bit integer."""
    return Symbol("call", Kind.INDEX, (function, *arguments))


def side_by_side(address: Value) -> Symbol:
    """Consecutive float32 values, one for each lane."""
    return shared("vector", Kind.LANES, (address,))
