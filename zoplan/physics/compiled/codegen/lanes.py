"""Operations across the lanes of a block, for work that is done one sample at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import (
    Symbol,
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    minimum,
    select,
    shared,
)

_SANE = 1e8


def lane_count() -> Symbol:
    """How many lanes a block has."""
    return shared("width", Kind.INDEX, ())


def first_lane(mask: Symbol) -> Symbol:
    """The first lane in which the mask holds. There must be one."""
    return shared("first", Kind.INDEX, (mask,))


def highest(value: Symbol) -> Symbol:
    """The greatest of the lanes, in each of them. None may be NaN."""
    return shared("highest", Kind.LANES, (value,))


def as_index(value: Symbol, last: int) -> Symbol:
    """The first lane's whole number, from 0 to `last` whatever the lane holds."""
    return shared("index", Kind.INDEX, (minimum(maximum(value, 0.0), float(last)),))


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
        own = np.array([shared("lane", Kind.UNIFORM, (v, lane)) for v in stored], object)
        squares = (stored - own) * (stored - own)
        alike = is_waiting & (sum(sum(squares[k::4]) for k in range(4)) <= 0.0)
        waiting.set(select(alike, 0.0, waiting.get()))
        yield own, alike
