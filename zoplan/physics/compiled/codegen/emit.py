"""Write a traced program as LLVM IR."""

import itertools
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled.codegen.memory import Array, Register
from zoplan.physics.compiled.codegen.program import Block, Kind, Node, Program
from zoplan.physics.compiled.codegen.prune import prune, walk
from zoplan.physics.compiled.codegen.symbols import Value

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


def _hexadecimal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


def _single(number: float) -> str:
    return _hexadecimal(float(np.float32(np.clip(number, -3e38, 3e38))))


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def _store_of(value: Value) -> str:
    """LLVM would turn the store of a select into a masked one, which takes an AMD 40 cycles."""
    return "store volatile" if isinstance(value, Node) and value.op == "select" else "store"


def _shuffle(width: int, first: str, second: str, picks: Iterable[int]) -> str:
    vector, order = f"<{width} x float>", [f"i32 {pick}" for pick in picks]
    mask = f"<{len(order)} x i32> <{', '.join(order)}>"
    return f"shufflevector {vector} {first}, {vector} {second}, {mask}"


class Emitter:
    """Has one method `_<op>` for each operation, which returns the instruction's text."""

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
        store = "store" if isinstance(node.detail, Register) else _store_of(value)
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

    def _context(self, node: Node) -> str:
        return "load i64, ptr %scratch"

    def pointer(self, address: Value) -> str:
        return self.temporary(f"inttoptr {self.typed(address)} to ptr")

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
        return f"{_store_of(node.args[1])} {self.doubles} {value}, ptr {address}, align 8"

    def _peek_lanes(self, node: Node) -> str:
        load = f"load {self.doubles}, ptr {self.pointer(node.args[0])}, align 8"
        return self.converted(load, self.doubles, self.types[Kind.LANES])

    def _call(self, node: Node) -> str:
        function, *arguments = node.args
        kinds = (Kind.UNIFORM if isinstance(a, float) else Kind.INDEX for a in arguments)
        return f"call i64 {self.pointer(function)}({', '.join(map(self.typed, arguments, kinds))})"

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

    def _vector(self, node: Node) -> str:
        return self.from_singles(f"load {self.singles}, ptr {self.pointer(node.args[0])}, align 4")

    def _truncate(self, node: Node) -> str:
        return f"fptosi {self.typed(node.args[0])} to i64"

    def _real(self, node: Node) -> str:
        return f"sitofp {self.typed(node.args[0])} to double"

    def _equal(self, node: Node) -> str:
        return f"icmp eq {self.operands(*node.args)[1]}"

    def _lane(self, node: Node) -> str:
        entry = f"extractelement {', '.join(map(self.typed, node.args))}"
        return self.converted(entry, self.real, "double")

    def _spread(self, node: Node) -> str:
        single = self.temporary(f"extractelement {', '.join(map(self.typed, node.args))}")
        return self.broadcast(self.real, single)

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
