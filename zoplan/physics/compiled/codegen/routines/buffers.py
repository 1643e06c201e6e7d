"""The operations that routines have beyond those of rollouts: on arrays, and rounded as written."""

from dataclasses import dataclass

from zoplan.physics.compiled.codegen.program import Kind, Node, current
from zoplan.physics.compiled.codegen.scalars import as_real
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, is_symbol, shared, widen

# For each NumPy type, its name in LLVM and its bytes.
_TYPES = {"float32": ("float", 4), "float64": ("double", 8), "int64": ("i64", 8), "bool": ("i8", 1)}


@dataclass(frozen=True)
class Buffer:
    """An array at an address. Its entries are converted to and from the precision of the lanes.

    It is read and written at the very point of the program. With a `count`, only so many lanes
    take part, and the others read zero.
    """

    address: Value
    dtype: str = "float32"

    def after(self, entries: Value) -> "Buffer":
        """The array that begins so many entries later."""
        return Buffer(self.address + entries * _TYPES[self.dtype][1], self.dtype)

    def one(self, at: Value) -> Symbol:
        """An entry, in every lane."""
        return Symbol("get", Kind.LANES, (self.after(at).address,), (self._element, True))

    def index(self, at: Value) -> Symbol:
        """An entry of an int64 array, as an index."""
        return Symbol("peek", Kind.INDEX, (self.after(at).address,), self._element)

    def get(self, at: Value, *count: Value) -> Symbol:
        """The entries from `at` on, one for each lane."""
        return Symbol("get", Kind.LANES, (self.after(at).address, *count), (self._element, False))

    def put(self, at: Value, value: Value, *count: Value) -> None:
        """Write the lanes to the entries from `at` on."""
        arguments = (self.after(at).address, widen(value), *count)
        Node("put", Kind.NOTHING, arguments, (self._element, False))

    def put_one(self, at: Value, value: Value) -> None:
        """Write the first lane to an entry."""
        Node("put", Kind.NOTHING, (self.after(at).address, widen(value)), (self._element, True))

    @property
    def _element(self) -> str:
        return _TYPES[self.dtype][0]


def in_lanes(value: Value) -> Symbol:
    """A number or a shared value in every lane, as a symbol with which nothing is folded."""
    return widen(value) if is_symbol(value) else shared("constant", Kind.LANES, (value,))


def exactly(op: str, a: Value, b: Value) -> Symbol:
    """The result of "add", "sub", "mul" or "div", rounded once and with zero's sign kept."""
    return shared("exact", Kind.LANES, (in_lanes(a), in_lanes(b)), op)


def as_single(value: Symbol) -> Symbol:
    """The nearest float32."""
    return shared("single", Kind.LANES, (value,)) if current().is_double else value


def as_number(index: Value) -> Symbol:
    """An index as a number, in every lane."""
    return in_lanes(as_real(index))


def lane_sum(value: Symbol) -> Symbol:
    """The sum of the lanes, in each of them."""
    return shared("total", Kind.LANES, (value,))
