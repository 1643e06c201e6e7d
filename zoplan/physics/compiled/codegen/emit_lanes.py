"""The LLVM IR for the operations of `lanes.py`."""

from zoplan.physics.compiled.codegen.program import Kind, Node
from zoplan.physics.compiled.codegen.writer import Writer


class LaneEmitter(Writer):
    """Has one method `_<op>` for each operation across the lanes."""

    def _mask_bits(self, node: Node) -> str:
        bits = self.temporary(f"bitcast {self.typed(node.args[0])} to i{self.lanes}")
        return f"zext i{self.lanes} {bits} to i64"

    def _lowest_bit(self, node: Node) -> str:
        return f"call i64 @llvm.cttz({self.typed(node.args[0])}, i1 true)"

    def _ramp(self, node: Node) -> str:
        numbers = ", ".join(f"{self.real} {lane}.0" for lane in range(self.lanes))
        return f"freeze {self.types[Kind.LANES]} <{numbers}>"

    def _tagged(self, node: Node) -> str:
        integers, (values, first) = f"<{self.lanes} x i64>", node.args
        bits = self.temporary(f"bitcast {self.typed(values)} to {integers}")
        kept = self.temporary(f"and {integers} {bits}, splat (i64 {-(1 << node.detail)})")
        start = self.temporary(self.broadcast("i64", self.name(first, Kind.INDEX)))
        ramp = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        tags = self.temporary(f"add {integers} {start}, <{ramp}>")
        tagged = self.temporary(f"or {integers} {kept}, {tags}")
        return f"bitcast {integers} {tagged} to {self.doubles}"

    def greatest(self, values: Node) -> str:
        reduce = f"call nnan nsz {self.real} @llvm.vector.reduce.fmax({self.typed(values)})"
        return self.temporary(reduce)

    def _highest(self, node: Node) -> str:
        return self.broadcast(self.real, self.greatest(node.args[0]))

    def _highest_tag(self, node: Node) -> str:
        bits = self.temporary(f"bitcast double {self.greatest(node.args[0])} to i64")
        return f"and i64 {bits}, {(1 << node.detail) - 1}"

    def _width(self, node: Node) -> str:
        return f"add i64 {self.lanes}, 0"

    def _lane(self, node: Node) -> str:
        entry = f"extractelement {', '.join(map(self.typed, node.args))}"
        return self.converted(entry, self.real, "double")

    def _spread(self, node: Node) -> str:
        single = self.temporary(f"extractelement {', '.join(map(self.typed, node.args))}")
        return self.broadcast(self.real, single)
