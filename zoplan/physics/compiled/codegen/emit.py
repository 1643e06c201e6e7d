"""Write a traced program as LLVM IR."""

from dataclasses import dataclass

from zoplan.physics.compiled.codegen.emit_foreign import ForeignEmitter
from zoplan.physics.compiled.codegen.emit_lanes import LaneEmitter
from zoplan.physics.compiled.codegen.memory import Register
from zoplan.physics.compiled.codegen.program import Block, Kind, Node, Program
from zoplan.physics.compiled.codegen.prune import prune
from zoplan.physics.compiled.codegen.writer import store_of

ENTRY_POINT = "kernel"

_PARAMETERS = (
    "ptr %sizes, ptr noalias %inputs, ptr noalias %source, ptr noalias %output,"
    " ptr noalias align 64 %scratch"
)
# With AVX2, half of a large step's instructions spill or reload, and fetching them sets the pace.
# If the entry point aligns the stack, they can go through the frame pointer, which saves a byte.
_SHORT_SPILLS = """
attributes #1 = { nounwind "stackrealign" }
!llvm.module.flags = !{!0}
!0 = !{i32 1, !"override-stack-alignment", i32 32}"""

_FLOAT_OPS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTEGER_OPS = {
    "add": "add",
    "mul": "mul",
    "quotient": "sdiv",
    "and": "and",
    "or": "or",
    "shift": "shl",
}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "rint": "rint"}


@dataclass(frozen=True)
class Source:
    """A kernel as LLVM IR, with the scratch memory that each of its threads needs."""

    text: str
    scratch_bytes: int


def emit(program: Program, lanes: int, for_windows: bool = False) -> Source:
    """Translate `program` for vectors of `lanes` samples, in the precision that it asks for."""
    prune(program)
    return Emitter(program, lanes).source(for_windows)


class Emitter(ForeignEmitter, LaneEmitter):
    """Has one method `_<op>` for each operation, which returns the instruction's text."""

    def source(self, for_windows: bool) -> Source:
        self.block(self.program.root)
        bits = 8 * self.vector_bytes
        # A large frame must touch each page of the stack in turn. On Windows LLVM calls the
        # system's __chkstk for that, and would take "inline-asm" for another function's name.
        probe = "" if for_windows else ' "probe-stack"="inline-asm"'
        text = [
            f"%Tables = type {{ {', '.join(kind for kind, _ in self.constants)} }}",
            f"@tables = private constant %Tables {{ {', '.join(map(' '.join, self.constants))} }}",
            # As an argument, their address stays in a register. Else each use would compute it.
            f"define internal void @body({_PARAMETERS}, ptr noalias %tables) #0 {{",
            *(f"{name} = alloca {self.types[r.kind]}" for r, name in self.registers.items()),
            *self.lines,
            "ret void }",
            f"define void @{ENTRY_POINT}({_PARAMETERS}) #1 {{",
            f"notail call void @body({_PARAMETERS}, ptr @tables)\nret void }}",
            f'attributes #0 = {{ nounwind noinline "min-legal-vector-width"="{bits}"'
            f' "prefer-vector-width"="{bits}"{probe} "frame-pointer"="all"'
            ' "no-builtins" }',  # or LLVM would turn some loops into calls to the C library
            _SHORT_SPILLS if bits == 256 else "attributes #1 = { nounwind }",
        ]
        return Source("\n".join(text), self.scratch_bytes)

    def block(self, block: Block) -> None:
        for node in block.nodes:
            text = getattr(self, f"_{node.op}", self.arithmetic)(node)
            self.lines.append(text if node.kind is Kind.NOTHING else f"%v{node.number} = {text}")
            if node in self.offsets:
                home = self.element("i8", "%scratch", self.offsets[node])
                self.lines.append(f"store {self.typed(node)}, ptr {home}")

    def arithmetic(self, node: Node) -> str:
        if node.op in _INTRINSICS:
            function = f"@llvm.{_INTRINSICS[node.op]}"
            return f"call {self.types[node.kind]} {function}({self.typed(node.args[0])})"
        operands = self.operands(*node.args)[1]
        if node.kind in (Kind.MASK, Kind.FLAG):
            return f"{node.op} {operands}"
        if node.kind is Kind.INDEX:
            return f"{_INTEGER_OPS[node.op]} {operands}"
        # Fused multiply-adds are allowed. Reordering is not, and NaN must stay NaN.
        return f"{_FLOAT_OPS[node.op]} contract nsz {operands}"

    def _neg(self, node: Node) -> str:
        return f"fneg contract nsz {self.typed(node.args[0])}"

    def _not(self, node: Node) -> str:
        return f"xor {self.operands(node.args[0], True)[1]}"

    def _constant(self, node: Node) -> str:
        return f"freeze {self.typed(node.args[0], Kind.LANES)}"

    def _lt(self, node: Node) -> str:
        kind, operands = self.operands(*node.args)
        return f"{'icmp s' if kind is Kind.INDEX else 'fcmp o'}{node.op} {operands}"

    _le = _lt

    def _min(self, node: Node) -> str:
        predicate = "olt" if node.op == "min" else "ogt"
        test = self.temporary(f"fcmp {predicate} {self.operands(*node.args)[1]}")
        mask = self.types[Kind.MASK if node.kind is Kind.LANES else Kind.FLAG]
        return f"select {mask} {test}, " + ", ".join(self.typed(a, node.kind) for a in node.args)

    _max = _min

    def bits(self, node: Node) -> tuple[str, str]:
        """Return the integer type as wide as a node, and the number of its fraction's bits."""
        is_single = node.kind is Kind.LANES and self.real == "float"
        integer, fraction = ("i32", 23) if is_single else ("i64", 52)
        if node.kind is Kind.UNIFORM:
            return integer, str(fraction)
        return f"<{self.lanes} x {integer}>", f"splat ({integer} {fraction})"

    def _to_exponent(self, node: Node) -> str:
        integer, fraction = self.bits(node)
        bits = self.temporary(f"bitcast {self.typed(node.args[0])} to {integer}")
        shifted = self.temporary(f"shl {integer} {bits}, {fraction}")
        return f"bitcast {integer} {shifted} to {self.types[node.kind]}"

    def _from_exponent(self, node: Node) -> str:
        integer, fraction = self.bits(node)
        bits = self.temporary(f"bitcast {self.typed(node.args[0])} to {integer}")
        shifted = self.temporary(f"lshr {integer} {bits}, {fraction}")
        return f"sitofp {integer} {shifted} to {self.types[node.kind]}"

    def _select(self, node: Node) -> str:
        return "select " + ", ".join(self.typed(arg, node.kind) for arg in node.args)

    def _any(self, node: Node) -> str:
        bits = self.temporary(f"bitcast {self.typed(node.args[0])} to i{self.lanes}")
        return f"icmp ne i{self.lanes} {bits}, 0"

    def _splat(self, node: Node) -> str:
        (value,) = node.args
        if node.kind is Kind.MASK:
            return self.broadcast("i1", self.name(value, Kind.FLAG))
        if self.real == "double":
            return self.broadcast("double", self.name(value, Kind.UNIFORM))
        return self.broadcast("float", self.temporary(f"fptrunc {self.typed(value)} to float"))

    def _table(self, node: Node) -> str:
        if node.kind is Kind.INDEX:
            return self.look_up_integer(node.detail, node.args[0])
        load = self.look_up(self.real, list(map(self.constant, node.detail)), node.args[0])
        return self.broadcast(self.real, self.temporary(load))

    def _pick(self, node: Node) -> str:
        index, *options = node.args
        offsets = [self.offsets[option] for option in options]
        # Counted from their first, the offsets of a vector's entries mostly make the same table.
        relative = self.temporary(self.look_up_integer([at - offsets[0] for at in offsets], index))
        start = self.temporary(f"getelementptr i8, ptr %scratch, i64 {relative}")
        home = self.element("i8", start, offsets[0])
        return f"load {self.types[Kind.LANES]}, ptr {home}"

    def _load(self, node: Node) -> str:
        return f"load {self.types[node.kind]}, ptr {self.address(node.detail, *node.args)}"

    def _store(self, node: Node) -> str:
        index, value, *lane = node.args
        stored = self.typed(value, Kind.UNIFORM if lane else node.detail.kind)
        store = "store" if isinstance(node.detail, Register) else store_of(value)
        return f"{store} {stored}, ptr {self.address(node.detail, index, *lane)}"

    def _size(self, node: Node) -> str:
        return f"load i64, ptr {self.element('i64', '%sizes', node.args[0])}"

    def _input(self, node: Node) -> str:
        return f"load double, ptr {self.element('double', '%inputs', node.args[0])}"

    def _inputs(self, node: Node) -> str:
        address = self.element("double", "%inputs", node.args[0])
        load = f"load {self.doubles}, ptr {address}, align 8"
        return self.converted(load, self.doubles, self.types[Kind.LANES])

    def _claim(self, node: Node) -> str:
        return f"atomicrmw add ptr %sizes, i64 {self.lanes} monotonic"

    def _offsets(self, node: Node) -> str:
        vector = self.types[Kind.OFFSETS]
        narrowed = [self.temporary(f"trunc {self.typed(arg)} to i32") for arg in node.args]
        first, last, stride = (self.temporary(self.broadcast("i32", n)) for n in narrowed)
        ramp = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        sample = self.temporary(f"add {vector} {first}, <{ramp}>")
        sample = self.temporary(f"call {vector} @llvm.smin({vector} {sample}, {vector} {last})")
        return f"mul {vector} {sample}, {stride}"

    def _gather(self, node: Node) -> str:
        start, offsets = node.args
        addresses = self.element("float", self.element("float", "%source", start), offsets)
        vector, everywhere = self.singles, self.typed(True, Kind.MASK)
        return self.from_singles(
            f"call {vector} @llvm.masked.gather(<{self.lanes} x ptr> {addresses}, i32 4,"
            f" {everywhere}, {vector} poison)"
        )

    def _adjacent(self, node: Node) -> str:
        address = self.element("float", "%source", node.args[0])
        return self.from_singles(f"load {self.singles}, ptr {address}, align 4")

    def _prefetch(self, node: Node) -> str:
        if node.detail is None:
            address = self.pointer(node.args[0])
        else:
            address = self.element("float", f"%{node.detail}", node.args[0])
        is_write = int(node.detail == "output")
        return f"call void @llvm.prefetch(ptr {address}, i32 {is_write}, i32 2, i32 1)"

    def _write(self, node: Node) -> str:
        start, value = node.args
        address = self.element("float", "%output", start)
        stored = self.typed(value, Kind.LANES)
        if self.real == "double":
            stored = f"{self.singles} {self.temporary(f'fptrunc {stored} to {self.singles}')}"
        return f"store {stored}, ptr {address}, align 4"

    def _truncate(self, node: Node) -> str:
        return f"fptosi {self.typed(node.args[0])} to i64"

    def _real(self, node: Node) -> str:
        return f"sitofp {self.typed(node.args[0])} to double"

    def _equal(self, node: Node) -> str:
        return f"icmp eq {self.operands(*node.args)[1]}"

    def _if(self, node: Node) -> str:
        n, condition = node.number, self.typed(node.args[0], Kind.FLAG)
        self.lines.append(f"br {condition}, label %then{n}, label %end{n}\nthen{n}:")
        self.block(node.detail)
        return f"br label %end{n}\nend{n}:"

    def _loop(self, node: Node) -> str:
        n = node.number
        self.lines.append(
            f"br label %enter{n}\nenter{n}:\nbr label %test{n}\ntest{n}:\n"
            f"%pass{n} = phi i64 [0, %enter{n}], [%next{n}, %again{n}]\n"
            f"%more{n} = icmp slt i64 %pass{n}, {self.name(node.args[0], Kind.INDEX)}\n"
            f"br i1 %more{n}, label %body{n}, label %end{n}\nbody{n}:"
        )
        self.loops.append(n)
        self.block(node.detail)
        self.loops.pop()
        return (
            f"br label %again{n}\nagain{n}:\n%next{n} = add i64 %pass{n}, 1\n"
            f"br label %test{n}\nend{n}:"
        )

    def _section(self, node: Node) -> str:
        n = node.number
        is_negative = self.temporary(f"icmp slt {self.typed(node.args[0])}, 0")
        return f"br i1 {is_negative}, label %never{n}, label %on{n}\nnever{n}:\nret void\non{n}:"

    def _counter(self, node: Node) -> str:
        return f"add i64 %pass{self.loops[-1]}, 0"

    def _leave(self, node: Node) -> str:
        n, condition = node.number, self.typed(node.args[0], Kind.FLAG)
        return f"br {condition}, label %end{self.loops[-1]}, label %stay{n}\nstay{n}:"
