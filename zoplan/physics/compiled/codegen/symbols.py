"""Symbolic scalars. Every function here takes plain numbers too, and then simply computes.

Constants are folded and repeated subexpressions shared while tracing. Negation is pushed outwards,
so that `a * -b` and `-(b * a)` are one node: that is what keeps a planar rotation at two values.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from zoplan.physics.compiled.codegen.program import Kind, Node, current, nested

Value: TypeAlias = Any
"""A Python number or a `Symbol`."""

_PER_LANE, _SHARED = (Kind.LANES, Kind.MASK), (Kind.UNIFORM, Kind.FLAG)


def _method(function: Callable[[Value, Value], Value]) -> Callable[[Symbol, Value], Value]:
    def method(self: Symbol, other: Value) -> Value:
        return NotImplemented if isinstance(other, np.ndarray) else function(self, other)

    return method


class Symbol(Node):
    """A value known only when the kernel runs."""

    __slots__ = ()
    __add__ = __radd__ = _method(lambda a, b: _add(a, b))
    __mul__ = __rmul__ = _method(lambda a, b: _multiply(a, b))
    __sub__ = _method(lambda a, b: _add(a, -b))
    __rsub__ = _method(lambda a, b: _add(-a, b))
    __truediv__ = _method(lambda a, b: _divide(a, b))
    __rtruediv__ = _method(lambda a, b: _divide(b, a))
    __lt__ = _method(lambda a, b: _compare("lt", a, b))
    __gt__ = _method(lambda a, b: _compare("lt", b, a))
    __le__ = _method(lambda a, b: _compare("le", a, b))
    __ge__ = _method(lambda a, b: _compare("le", b, a))
    __and__ = __rand__ = _method(lambda a, b: _pure("and", a, b) if is_symbol(b) else b and a)
    __or__ = __ror__ = _method(lambda a, b: _pure("or", a, b) if is_symbol(b) else b or a)
    __floordiv__ = _method(lambda a, b: _pure("quotient", a, b))

    def __neg__(self) -> Value:
        if self.kind is Kind.INDEX:
            return self * -1
        return self.args[0] if self.op == "neg" else _pure("neg", self)

    def __abs__(self) -> Value:
        return _pure("abs", _unsigned(self)[1])

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value while tracing: use select() or when()")


def is_symbol(value: Value) -> bool:
    """Whether `value` is unknown until the kernel runs."""
    return isinstance(value, Symbol)


def is_zero(value: Value) -> bool:
    """Whether `value` is zero whatever the kernel's inputs."""
    return not is_symbol(value) and value == 0


def shared(op: str, kind: Kind, args: tuple[Value, ...], detail: Any = None) -> Symbol:
    """The node for an operation without side effects, reused if it is already in scope."""
    program = current()
    key = (op, kind, detail, *[(a.number,) if isinstance(a, Symbol) else a for a in args])
    node = program.known.get(key)
    if node is None or not node.block.is_open:
        homes = {a.block for a in args if isinstance(a, Symbol)} - {program.root} or {program.root}
        home = homes.pop()
        node = Symbol(op, kind, args, detail, home if home.gathers and not homes else None)
        program.known[key] = node
    return node


def widen(value: Value) -> Value:
    """Repeat a shared value in every lane. Numbers and per-lane values pass through."""
    if is_symbol(value) and value.kind in _SHARED:
        if value.op == "lane":  # back in the lanes, it need not pass through float64
            return shared("spread", Kind.LANES, value.args)
        return shared("splat", Kind.LANES if value.kind is Kind.UNIFORM else Kind.MASK, (value,))
    return value


def _unify(args: tuple[Value, ...]) -> tuple[Value, ...]:
    kinds = {a.kind for a in args if isinstance(a, Symbol)}
    is_mixed = not (kinds.isdisjoint(_PER_LANE) or kinds.isdisjoint(_SHARED))
    return tuple(map(widen, args)) if is_mixed else args


def _pure(op: str, *args: Value) -> Symbol:
    args = _unify(args)
    return shared(op, next(a.kind for a in args if isinstance(a, Symbol)), args)


def _unsigned(value: Value) -> tuple[bool, Value]:
    if is_symbol(value):
        return (True, value.args[0]) if value.op == "neg" else (False, value)
    return value < 0, abs(value)


def _add(a: Symbol, b: Value) -> Value:
    if is_zero(b):
        return a
    if a.kind is Kind.INDEX:
        return _pure("add", a, b)
    (a_negative, a), (b_negative, b) = _unsigned(a), _unsigned(b)
    if is_symbol(b) and b.number < a.number:
        a, b, a_negative, b_negative = b, a, b_negative, a_negative
    if a is b and a_negative != b_negative:
        return 0.0
    result = _pure("add" if a_negative == b_negative else "sub", a, b)
    return -result if a_negative else result


def _multiply(a: Symbol, b: Value) -> Value:
    if is_zero(b):
        return b
    if a.kind is Kind.INDEX:
        return _pure("mul", a, b)
    (a_negative, a), (b_negative, b) = _unsigned(a), _unsigned(b)
    if is_symbol(b):
        result = _pure("mul", *sorted((a, b), key=lambda node: node.number))
    else:
        result = a if b == 1 else _pure("mul", a, b)
    return -result if a_negative != b_negative else result


def _divide(a: Value, b: Value) -> Value:
    # Quotients usually share their divisor, and a division costs as much as twenty products.
    return a * (_pure("div", 1.0, b) if is_symbol(b) else 1.0 / b)


def _compare(op: str, *args: Value) -> Symbol:
    args = _unify(args)
    per_lane = any(is_symbol(a) and a.kind is Kind.LANES for a in args)
    return shared(op, Kind.MASK if per_lane else Kind.FLAG, args)


def _elementary(op: str, plain: Callable[..., Any]) -> Callable[..., Value]:
    return lambda *args: _pure(op, *args) if any(map(is_symbol, args)) else plain(*args)


sqrt = _elementary("sqrt", math.sqrt)
nearest_integer = _elementary("rint", lambda x: float(round(x)))
divide = _elementary("div", operator.truediv)  # rounded once, unlike `/`
invert = _elementary("not", operator.not_)
# Both give their second argument if either is NaN.
minimum = _elementary("min", lambda a, b: a if a < b else b)
maximum = _elementary("max", lambda a, b: a if a > b else b)


def select(condition: Value, if_true: Value, if_false: Value) -> Value:
    """`if_true` in the lanes where `condition` holds, else `if_false`."""
    if not is_symbol(condition):
        return if_true if condition else if_false
    if if_true is if_false or (not is_symbol(if_true) and if_true == if_false):
        return if_true
    args = _unify((condition, if_true, if_false))
    return shared("select", Kind.LANES if args[0].kind is Kind.MASK else Kind.UNIFORM, args)


def any_lane(condition: Value) -> Value:
    """Whether `condition` holds for some sample of the block."""
    if is_symbol(condition) and condition.kind is Kind.MASK:
        return shared("any", Kind.FLAG, (condition,))
    return condition


@contextmanager
def when(condition: Value) -> Iterator[None]:
    """Run the body, in all lanes, only if `condition` holds in some lane."""
    if condition is True:
        yield
        return
    with nested("if", any_lane(condition)):
        yield


@contextmanager
def loop(count: Value) -> Iterator[Symbol]:
    """Run the body `count` times, giving it the number of the pass."""
    with nested("loop", count, is_loop=True):
        yield Symbol("counter", Kind.INDEX)


def leave_if(flag: Value) -> None:
    """Leave the innermost loop if the shared `flag` is set."""
    Node("leave", Kind.NOTHING, (flag,))
