"""Operations across the lanes of a block, for work that is done one sample at a time."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.scalars import equal, truncated
from zoplan.physics.compiled.codegen.symbols import (
    Symbol,
    Value,
    any_lane,
    invert,
    is_symbol,
    leave_if,
    loop,
    maximum,
    minimum,
    select,
    shared,
)

_SANE = 1e8
_TAG_BITS = 20  # enough to number the vertices of the largest hull
_ENDLESS = 2**62


def lane_count() -> Symbol:
    """How many lanes a block has."""
    return shared("width", Kind.INDEX, ())


def first_lane(mask: Symbol) -> Symbol:
    """The first lane in which the mask holds. There must be one."""
    return _lowest_bit(mask_bits(mask))


def mask_bits(mask: Symbol) -> Symbol:
    """An integer whose bit k is set if the mask holds in lane k."""
    return shared("mask_bits", Kind.INDEX, (mask,))


def _lowest_bit(bits: Symbol) -> Symbol:
    return shared("lowest_bit", Kind.INDEX, (bits,))


def lane_numbers() -> Symbol:
    """Each lane's own number."""
    return shared("ramp", Kind.LANES, ())


def highest(value: Symbol) -> Symbol:
    """The greatest of the lanes, in each of them. None may be NaN."""
    return shared("highest", Kind.LANES, (value,))


def as_index(value: Symbol, last: int) -> Symbol:
    """The first lane's whole number, from 0 to `last` whatever the lane holds."""
    return truncated(in_lane(minimum(maximum(value, 0.0), float(last)), 0))


def tagged(values: Value, first: Value) -> Symbol:
    """Return float64 values whose last bits are replaced by the integers from `first` on.

    A tag goes along with its value through `maximum`. It changes the value by under 1e-9 of it.
    """
    return shared("tagged", Kind.LANES, (values, first), _TAG_BITS)


def highest_tag(values: Symbol) -> Symbol:
    """Return the tag of the greatest of the lanes. None may be NaN."""
    return shared("highest_tag", Kind.INDEX, (values,), _TAG_BITS)


def in_lane(value: Value, lane: Value) -> Value:
    """One lane's value, as a shared one."""
    return shared("lane", Kind.UNIFORM, (value, lane)) if is_symbol(value) else value


@contextmanager
def each_bit(bits: Symbol) -> Iterator[Symbol]:
    """Run the body with the place of each bit that is set in an integer."""
    waiting = Variable(bits)
    with loop(_ENDLESS):
        left = waiting.get()
        leave_if(equal(left, 0))
        waiting.set(left & (left - 1))
        yield _lowest_bit(left)


def each_lane(mask: Symbol) -> AbstractContextManager[Symbol]:
    """Run the body with the number of each lane in which the mask holds."""
    return each_bit(mask_bits(mask))


@contextmanager
def each_distinct(values: np.ndarray, lanes: Value) -> Iterator[tuple[np.ndarray, Value]]:
    """Run the body with one lane's vector as shared values, and the `lanes` that have that vector.

    A lane whose vector is NaN or huge is left out.
    """
    is_sane = values @ values < _SANE * _SANE
    waiting, table = Variable[Value](select(lanes & is_sane, 1.0, 0.0)), Matrix(1, len(values))
    table[0] = values
    with loop(lane_count()):
        is_waiting = waiting.get() > 0.0
        leave_if(invert(any_lane(is_waiting)))
        lane, stored = first_lane(is_waiting), table[0]
        own = np.array([in_lane(v, lane) for v in stored], object)
        squares = (stored - own) * (stored - own)
        alike = is_waiting & (sum(sum(squares[k::4]) for k in range(4)) <= 0.0)
        waiting.set(select(alike, 0.0, waiting.get()))
        yield own, alike
