"""The LLVM IR for the operations of `buffers.py`."""

from zoplan.physics.compiled.codegen.emit import Emitter
from zoplan.physics.compiled.codegen.program import Kind, Node
from zoplan.physics.compiled.codegen.symbols import Value


class RoutineEmitter(Emitter):
    """Has one more method `_<op>` for each of those operations."""

    def first_lanes(self, count: Value) -> str:
        """Return the typed mask of so many lanes."""
        integers = self.types[Kind.OFFSETS]
        narrowed = self.temporary(f"trunc {self.typed(count)} to i32")
        limit = self.temporary(self.broadcast("i32", narrowed))
        ramp = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        return f"{self.types[Kind.MASK]} {self.temporary(f'icmp slt {integers} <{ramp}>, {limit}')}"

    def cast(self, instruction: str, given: str, wanted: str, is_scalar: bool) -> str:
        """Return an instruction for the same scalar or vector, with another type of element."""
        types = [name if is_scalar else f"<{self.lanes} x {name}>" for name in (given, wanted)]
        if "i" not in (given[0], wanted[0]):
            return self.converted(instruction, *types)
        op = "sitofp" if given[0] == "i" else "fptosi"
        return f"{op} {types[0]} {self.temporary(instruction)} to {types[1]}"

    def _get(self, node: Node) -> str:
        (address, *count), (element, is_scalar) = node.args, node.detail
        kind, at = element if is_scalar else f"<{self.lanes} x {element}>", self.pointer(address)
        load = f"load {kind}, ptr {at}, align 1"
        if count:
            rest = f"i32 1, {self.first_lanes(*count)}, {kind} zeroinitializer"
            load = f"call {kind} @llvm.masked.load(ptr {at}, {rest})"
        value = self.cast(load, element, self.real, is_scalar)
        return self.broadcast(self.real, self.temporary(value)) if is_scalar else value

    def _put(self, node: Node) -> str:
        (address, value, *count), (element, is_scalar) = node.args, node.detail
        kind, at = element if is_scalar else f"<{self.lanes} x {element}>", self.pointer(address)
        lanes = self.typed(value, Kind.LANES)
        taken = f"extractelement {lanes}, i32 0" if is_scalar else f"freeze {lanes}"
        stored = f"{kind} {self.temporary(self.cast(taken, self.real, element, is_scalar))}"
        if not count:
            return f"store {stored}, ptr {at}, align 1"
        return (
            f"call void @llvm.masked.store({stored}, ptr {at}, i32 1, {self.first_lanes(*count)})"
        )

    def _exact(self, node: Node) -> str:
        return f"f{node.detail} {self.operands(*node.args)[1]}"

    def _single(self, node: Node) -> str:
        return self.from_singles(f"fptrunc {self.typed(node.args[0])} to {self.singles}")

    def _total(self, node: Node) -> str:
        operands = f"{self.real} 0.0, {self.typed(node.args[0])}"
        reduce = f"call reassoc nsz {self.real} @llvm.vector.reduce.fadd({operands})"
        return self.broadcast(self.real, self.temporary(reduce))
