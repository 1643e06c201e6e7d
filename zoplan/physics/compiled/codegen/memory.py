"""Mutable storage and table look-ups, which carry values into and out of loops and branches.

Each container remembers which of its entries are constants, so a model's zeros keep folding
inside a loop. Stores that nothing loads are removed later.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from zoplan.physics.compiled.codegen.program import Kind, Node
from zoplan.physics.compiled.codegen.symbols import (
    Symbol,
    Value,
    is_symbol,
    is_zero,
    loop,
    select,
    shared,
    when,
    widen,
)

T = TypeVar("T")


def map_leaves(function: Callable[..., Any], first: T, *others: Any) -> T:
    """Apply `function` to the matching leaves of equally shaped arrays, tuples and dataclasses."""
    result: Any
    if isinstance(first, np.ndarray):
        result = np.empty(first.shape, object)
        for at in np.ndindex(first.shape):
            result[at] = function(first[at], *(other[at] for other in others))
    elif isinstance(first, tuple):
        result = tuple(map_leaves(function, *parts) for parts in zip(first, *others, strict=True))
    elif dataclasses.is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in dataclasses.fields(first)]
        parts = ([getattr(tree, name) for tree in (first, *others)] for name in names)
        result = type(first)(*(map_leaves(function, *part) for part in parts))
    else:
        result = function(first, *others)
    return result


def _is_index(value: Value) -> bool:
    return value.kind is Kind.INDEX if is_symbol(value) else isinstance(value, int | np.integer)


def _all_same(values: Sequence[Value]) -> bool:
    return all(value is values[0] or value == values[0] for value in values)


class Array:
    """`size` values in the thread's scratch memory. The arrays of one `table` are interleaved."""

    def __init__(self, size: int, table: object, kind: Kind = Kind.LANES) -> None:
        self.size, self.table, self.kind = size, table, kind

    def __getitem__(self, index: Value) -> Symbol:
        return Symbol("load", self.kind, (index,), self)

    def __setitem__(self, index: Value, value: Value) -> None:
        Node(
            "store", Kind.NOTHING, (index, widen(value) if self.kind is Kind.LANES else value), self
        )


class Matrix:
    """`rows` vectors of `width` values in scratch memory, about which nothing is assumed."""

    def __init__(self, rows: int, width: int, kind: Kind = Kind.LANES) -> None:
        self.entries, self._width = Array(rows * width, self, kind), width

    def __getitem__(self, row: Value) -> np.ndarray:
        return np.array([self.entries[row * self._width + k] for k in range(self._width)], object)

    def __setitem__(self, row: Value, values: Iterable[Value]) -> None:
        for k, value in zip(range(self._width), values, strict=True):
            self.entries[row * self._width + k] = value

    def of_lane(self, row: Value, lane: Value) -> np.ndarray:
        """One lane's row, as shared values. The lanes must be float64."""
        places = ((row * self._width + k, lane) for k in range(self._width))
        return np.array([Symbol("load", Kind.UNIFORM, at, self.entries) for at in places], object)

    def set_lane(self, row: Value, lane: Value, values: Iterable[Value]) -> None:
        """Overwrite one lane's row with shared values. The lanes must be float64."""
        for k, value in zip(range(self._width), values, strict=True):
            Node("store", Kind.NOTHING, (row * self._width + k, value, lane), self.entries)


class Register(Array):
    """A single value that the code generator may keep out of memory."""

    def __init__(self, kind: Kind) -> None:
        super().__init__(1, self, kind)


class Variable(Generic[T]):
    """A mutable value or tree of values. Python ints make integers, and floats make lanes."""

    def __init__(self, initial: T, reals: Kind = Kind.LANES) -> None:
        self._registers: Any = map_leaves(
            lambda value: Register(Kind.INDEX if _is_index(value) else reals), initial
        )
        self.set(initial)

    def get(self) -> T:
        """The value at this point of the program."""
        return map_leaves(lambda register: register[0], self._registers)

    def set(self, value: T) -> None:
        """Overwrite the value."""
        map_leaves(lambda register, leaf: register.__setitem__(0, leaf), self._registers, value)


def pick(options: Sequence[T], index: Value) -> T:
    """`options[index]` for an index that is only known when the kernel runs."""
    if not is_symbol(index):
        return options[index]

    def pick_leaf(*values: Value) -> Value:
        if _all_same(values):
            return values[0]
        if not any(map(is_symbol, values)):
            kind = Kind.INDEX if all(map(_is_index, values)) else Kind.LANES
            return shared("table", kind, (index,), values)
        lanes = (widen(v) if is_symbol(v) else shared("constant", Kind.LANES, (v,)) for v in values)
        return shared("pick", Kind.LANES, (index, *lanes))

    return map_leaves(pick_leaf, *options)


class Column(Generic[T]):
    """One tree of values for each of `size` rows.

    A leaf that every write traced so far sets to the same constant reads as that constant.
    """

    def __init__(self, size: int, reals: Kind = Kind.LANES) -> None:
        self._size, self._reals = size, reals
        self._arrays: Any = None
        self._writes: list[T] = []

    def like(self, tree: T) -> None:
        """Announce a write, for a read that is traced before it."""
        if self._arrays is None:
            self._arrays = map_leaves(self._allocate, tree)
        self._writes.append(tree)

    def __setitem__(self, row: Value, tree: T) -> None:
        self.like(tree)
        map_leaves(lambda array, leaf: array and array.__setitem__(row, leaf), self._arrays, tree)

    def __getitem__(self, row: Value) -> T:
        def read(array: Array | None, *written: Value) -> Value:
            is_constant = not is_symbol(written[0]) and _all_same(written)
            return written[0] if array is None or is_constant else array[row]

        return map_leaves(read, self._arrays, *self._writes)

    def _allocate(self, leaf: Any) -> Array | None:
        if _is_index(leaf):
            return Array(self._size, self, Kind.INDEX)
        is_real = is_symbol(leaf) or isinstance(leaf, float)
        return Array(self._size, self, self._reals) if is_real else None


class List(Generic[T]):
    """A list of at most `capacity` equally shaped trees, which starts empty where it is made."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.length: Variable[Value] = Variable(0)
        self._items: Column[T] = Column(capacity)

    def __getitem__(self, position: Value) -> T:
        return self._items[position]

    def __setitem__(self, position: Value, item: T) -> None:
        self._items[position] = item

    def append(self, item: T) -> None:
        """Add an item at the end. The last one traced stays as `example`."""
        self.example = item
        length = self.length.get()
        self._items[length] = item
        self.length.set(length + 1)

    @contextmanager
    def each(self) -> Iterator[tuple[Symbol, T]]:
        """Run the body for every position and item."""
        with loop(self.length.get()) as position:
            yield position, self._items[position]


class PackedList(List[T]):
    """A list that each lane fills by itself, so that it is only as long as the fullest lane's."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._counts: Variable[tuple[Value, Value]] = Variable((0.0, 0.0))  # own, and the most

    def pack(self, item: T, lanes: Value, blank: T) -> None:
        """Add an item in some lanes. The places that a lane leaves empty hold `blank`."""
        own, most = self._counts.get()
        self._items.like(item)
        with when(lanes & (own >= most)):
            self.append(blank)
            self._counts.set((own, most + 1.0))
        to_go: Variable[Value] = Variable(own)
        with loop(self.length.get()) as position:
            is_here = lanes & (abs(to_go.get()) < 0.5)
            with when(is_here):
                kept = self._items[position]
                self._items[position] = map_leaves(partial(select, is_here), item, kept)
            to_go.set(to_go.get() - 1.0)
        self._counts.set((select(lanes, own + 1.0, own), self._counts.get()[1]))


class Sums:
    """A sum of vectors for each of `rows` rows. All are zero where it is made.

    Few rows are ever added to. The others share one row of zeros, which stays in the cache.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._places = Array(rows, object(), Kind.INDEX)
        self._columns = [Array(rows + 1, self) for _ in range(width)]
        self._used: set[tuple[int, int]] = set()
        for row in range(rows):
            self._places[row] = 0
        for column in self._columns:
            column[0] = 0.0

    def add(self, row: Value, values: Sequence[Value], reach: Iterable[int]) -> None:
        """Add to a row. `reach` holds every number that `row` can be."""
        nonzero = [k for k, value in enumerate(values) if not is_zero(value)]
        self._used.update(itertools.product(reach, nonzero))
        place = self._places[row]
        for column, value in zip(self._columns, values, strict=True):
            column[row + 1] = column[place] + value
        self._places[row] = row + 1

    def row(self, row: Value) -> list[Value]:
        """A row that is only known when the kernel runs."""
        place = self._places[row]
        return [column[place] for column in self._columns]

    def get(self, row: int, columns: Iterable[int]) -> list[Value]:
        """Some entries of a row, after the last `add`."""
        place = self._places[row]
        return [self._columns[k][place] if (row, k) in self._used else 0.0 for k in columns]
