"""Code for one sample at a time, in which a real number is a single float64 and not a vector."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from zoplan.physics.compiled.codegen.memory import Array, Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, is_symbol, loop, shared

T = TypeVar("T")


def scalar(initial: T) -> Variable[T]:
    """Return a mutable value or tree of values. Python ints make integers, and floats scalars."""
    return Variable(initial, Kind.UNIFORM)


def reals(rows: int, width: int) -> Matrix:
    """Return room for `rows` vectors of scalars."""
    return Matrix(rows, width, Kind.UNIFORM)


def integers(size: int) -> Array:
    """Return room for `size` integers."""
    return Array(size, object(), Kind.INDEX)


def equal(first: Value, second: Value) -> Value:
    """Return whether two integers are the same."""
    if not (is_symbol(first) or is_symbol(second)):
        return first == second
    return shared("equal", Kind.FLAG, (first, second))


def choose(flag: Value, if_true: Value, if_false: Value) -> Value:
    """Return one of two integers, without a branch."""
    if not is_symbol(flag):
        return if_true if flag else if_false
    return shared("select", Kind.INDEX, (flag, if_true, if_false))


def one_if(flag: Value) -> Value:
    """Return the integer 1 or 0."""
    return choose(flag, 1, 0)


def bit(place: Symbol) -> Symbol:
    """Return the integer that has only this bit set."""
    return shared("shift", Kind.INDEX, (1, place))


def truncated(value: Symbol) -> Symbol:
    """Return the whole part of a scalar, as an integer. The scalar must be finite."""
    return shared("truncate", Kind.INDEX, (value,))


def as_real(index: Value) -> Symbol:
    """Return an integer as a scalar."""
    return shared("real", Kind.UNIFORM, (index,))


def integer_vector(*values: Value) -> np.ndarray:
    """Return an array that can hold symbols, and that keeps Python's ints as they are."""
    return np.array(values, object)


@contextmanager
def once() -> Iterator[None]:
    """Run the body once, so that `leave_if` can skip the rest of it."""
    with loop(1):
        yield
