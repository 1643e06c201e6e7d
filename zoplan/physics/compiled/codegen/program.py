"""The traced program: nested blocks of nodes, and the control flow that opens them."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


class Kind(enum.Enum):
    """What a node holds."""

    LANES = enum.auto()  # one float32 per sample
    MASK = enum.auto()  # one bool per sample
    UNIFORM = enum.auto()  # one float64 shared by all samples, computed once per call
    FLAG = enum.auto()  # one bool shared by a block of samples
    INDEX = enum.auto()  # one integer shared by a block of samples
    OFFSETS = enum.auto()  # one integer per sample
    QUADS = enum.auto()  # four float32 per sample
    NOTHING = enum.auto()  # a statement

    __hash__ = object.__hash__  # Enum's own is Python, and every node is looked up by its kind


class Node:
    """One operation. `args` are nodes or numbers, and `detail` is fixed at compile time."""

    __slots__ = ("args", "block", "detail", "kind", "number", "op")

    def __init__(
        self,
        op: str,
        kind: Kind,
        args: tuple[Any, ...] = (),
        detail: Any = None,
        block: Block | None = None,
    ) -> None:
        program = current()
        for arg in args:
            if isinstance(arg, Node) and not arg.block.is_open:
                raise RuntimeError(f"'{op}' uses a value outside the block that defines it")
        self.op, self.kind, self.args, self.detail = op, kind, args, detail
        self.block: Block = block or program.block
        self.number = program.node_count
        program.node_count += 1
        self.block.nodes.append(self)


@dataclass(eq=False)
class Block:
    """A sequence of nodes that runs once, conditionally or repeatedly."""

    parent: Block | None = None
    is_loop: bool = False
    is_open: bool = True
    gathers: bool = False  # whether what depends on nothing deeper is computed here
    has_sections: bool = False
    nodes: list[Node] = field(default_factory=list)

    def path(self) -> list[Block]:
        """Return the blocks from the root down to this one."""
        return [*self.parent.path(), self] if self.parent else [self]


class Program:
    """Everything traced so far. If it `is_double`, the lanes compute in float64."""

    def __init__(self, is_double: bool = False) -> None:
        self.is_double = is_double
        self.root = Block(gathers=True)
        self.block = self.root
        self.node_count = 0
        self.known: dict[tuple[Any, ...], Any] = {}


_CURRENT: ContextVar[Program] = ContextVar("program")


def current() -> Program:
    """Return the program that this thread is tracing."""
    return _CURRENT.get()


@contextmanager
def tracing(is_double: bool = False) -> Iterator[Program]:
    """Record the symbolic operations of the body into a new program."""
    program = Program(is_double)
    token = _CURRENT.set(program)
    try:
        yield program
    finally:
        _CURRENT.reset(token)


@contextmanager
def nested(op: str, argument: Any, *, is_loop: bool = False) -> Iterator[Block]:
    """Trace the body into a child block, owned by a new statement `op`."""
    program = current()
    outer = program.block
    inner = program.block = Block(outer, is_loop)
    yield inner
    inner.is_open = False
    program.block = outer
    # Added last, so that values hoisted out of the body come before it.
    Node(op, Kind.NOTHING, (argument,), inner)


def end_section(index: Any) -> None:
    """End a section of the current block. LLVM then compiles what follows on its own.

    A value that only such a block needs is computed in the first section that needs it. `index` is
    any integer that is never negative, though LLVM cannot know that.
    """
    current().block.has_sections = True
    Node("section", Kind.NOTHING, (index,))
