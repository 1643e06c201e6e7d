"""The LLVM IR for the operations of `foreign.py`."""

from collections.abc import Iterable

from zoplan.physics.compiled.codegen.program import Kind, Node
from zoplan.physics.compiled.codegen.writer import Writer, store_of


def _shuffle(width: int, first: str, second: str, picks: Iterable[int]) -> str:
    vector, order = f"<{width} x float>", [f"i32 {pick}" for pick in picks]
    mask = f"<{len(order)} x i32> <{', '.join(order)}>"
    return f"shufflevector {vector} {first}, {vector} {second}, {mask}"


class ForeignEmitter(Writer):
    """Has one method `_<op>` for each operation on memory and functions outside the kernel."""

    def _context(self, node: Node) -> str:
        return "load i64, ptr %scratch"

    def _fetch(self, node: Node) -> str:
        load = f"load {node.detail}, ptr {self.pointer(node.args[0])}"
        if node.kind is Kind.LANES:
            scalar = self.temporary(self.converted(load, "float", self.real))
            return self.broadcast(self.real, scalar)
        if node.detail == "float":
            return self.converted(load, "float", "double")
        return f"sext i32 {self.temporary(load)} to i64" if node.detail == "i32" else load

    _peek = _fetch

    def _poke(self, node: Node) -> str:
        return f"store {self.typed(node.args[1], Kind.UNIFORM)}, ptr {self.pointer(node.args[0])}"

    def _poke_lanes(self, node: Node) -> str:
        given = f"freeze {self.typed(node.args[1], Kind.LANES)}"
        value = self.temporary(self.converted(given, self.types[Kind.LANES], self.doubles))
        address = self.pointer(node.args[0])
        return f"{store_of(node.args[1])} {self.doubles} {value}, ptr {address}, align 8"

    def _peek_lanes(self, node: Node) -> str:
        load = f"load {self.doubles}, ptr {self.pointer(node.args[0])}, align 8"
        return self.converted(load, self.doubles, self.types[Kind.LANES])

    def _call(self, node: Node) -> str:
        function, *arguments = node.args
        kinds = (Kind.UNIFORM if isinstance(a, float) else Kind.INDEX for a in arguments)
        return f"call i64 {self.pointer(function)}({', '.join(map(self.typed, arguments, kinds))})"

    def _vector(self, node: Node) -> str:
        return self.from_singles(f"load {self.singles}, ptr {self.pointer(node.args[0])}, align 4")

    def _rows(self, node: Node) -> str:
        """Load each lane's row and transpose, which takes less time than four gathers."""
        integers, table = self.types[Kind.OFFSETS], self.pointer(node.args[0])
        rows, parts = self.temporary(f"fptosi {self.typed(node.args[1])} to {integers}"), []
        for lane in range(self.lanes):
            row = self.temporary(f"extractelement {integers} {rows}, i32 {lane}")
            at = self.temporary(f"getelementptr <4 x float>, ptr {table}, i32 {row}")
            parts.append(self.temporary(f"load <4 x float>, ptr {at}, align 4"))
        # In this order, the transposition stays within groups of four lanes.
        parts, width = [parts[lane] for k in range(4) for lane in range(k, self.lanes, 4)], 4
        while len(parts) > 1:
            halves = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.temporary(_shuffle(width, *both, range(2 * width))) for both in halves]
            width *= 2
        return f"freeze {self.types[Kind.QUADS]} {parts[0]}"

    def _column(self, node: Node) -> str:
        picks = (k % 4 * self.lanes + k // 4 * 4 + node.detail for k in range(self.lanes))
        quads = self.name(node.args[0], Kind.QUADS)
        return self.from_singles(_shuffle(4 * self.lanes, quads, "poison", picks))
