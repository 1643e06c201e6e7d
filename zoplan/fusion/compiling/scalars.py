"""The functions of single entries, as torch defines them, also for infinities and NaN.

All values are numbers in the lanes. A truth value is zero or one.
"""

import functools
from collections.abc import Callable

from zoplan.physics.compiled.codegen import functions, transcendental
from zoplan.physics.compiled.codegen.routines.buffers import exactly
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    invert,
    maximum,
    minimum,
    nearest_integer,
    select,
    sqrt,
)
from zoplan.physics.compiled.codegen.transcendental import atan2, exp, log

add, sub, mul, div = (functools.partial(exactly, op) for op in ("add", "sub", "mul", "div"))


def infinity() -> Value:
    """Return plus infinity, which no constant can be."""
    return div(1.0, 0.0)


def is_finite(x: Value) -> Value:
    """Return the mask of the lanes that are neither infinite nor NaN."""
    return abs(x) < infinity()


def _one_if(mask: Value) -> Value:
    return select(mask, 1.0, 0.0)


def _equal(a: Value, b: Value) -> Value:
    return (a <= b) & (a >= b)


def _floor(x: Value) -> Value:
    nearest = nearest_integer(x)
    return sub(nearest, _one_if(nearest > x))


def _remainder(x: Value, divisor: Value) -> Value:
    rest = x - divisor * _floor(div(x, divisor))
    rest = select(rest * divisor < 0.0, add(rest, divisor), rest)  # the quotient was rounded up
    beyond = select(x * divisor < 0.0, divisor, x)
    return select(is_finite(x) & (abs(divisor) >= infinity()), beyond, rest)


def _sin_cos(x: Value) -> list[Value]:
    return [functions.clip(each, -1.0, 1.0) for each in functions.sin_cos(x)]


def _log1p(x: Value) -> Value:
    whole = add(1.0, x)
    rounded = sub(whole, 1.0)
    corrected = select(is_finite(x), mul(log(whole), div(x, rounded)), log(whole))
    return select(_equal(rounded, 0.0), x, corrected)


def _tanh(x: Value) -> Value:
    far = functions.sign(x) * (1.0 - div(2.0, exp(2.0 * abs(x)) + 1.0))
    return select(abs(x) < 1.0, functions.tanh(x), far)


def _power(x: Value, y: Value) -> Value:
    size = select(_equal(abs(x), 1.0) & (y <= y), 1.0, exp(mul(y, log(abs(x)))))
    is_whole = _equal(nearest_integer(y), y)
    is_odd = is_whole & invert(_equal(2.0 * nearest_integer(0.5 * y), y))
    of_negative = select(is_whole | invert(is_finite(x)), select(is_odd, -size, size), sqrt(x))
    return select(_equal(y, 0.0) | _equal(x, 1.0), 1.0, select(x < 0.0, of_negative, size))


def _lerp(start: Value, end: Value, weight: Value) -> Value:
    is_near = abs(weight) < 0.5
    share = select(is_near, weight, sub(weight, 1.0))
    return add(select(is_near, start, end), mul(share, sub(end, start)))


def _hypot(x: Value, y: Value) -> Value:
    long, short = maximum(abs(x), abs(y)), minimum(abs(y), abs(x))
    ratio = select(long > short, div(short, long), add(_one_if(long > 0.0), mul(short, 0.0)))
    is_infinite = (abs(x) >= infinity()) | (abs(y) >= infinity())
    return select(is_infinite, infinity(), mul(long, sqrt(1.0 + ratio * ratio)))


def _softplus(x: Value, beta: Value, threshold: Value) -> Value:
    scaled = mul(x, beta)
    return select(scaled > threshold, x, div(_log1p(exp(scaled)), beta))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "same": lambda x: x,
    "second": lambda _, x: x,
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": div,
    "neg": lambda x: mul(x, -1.0),
    "abs": abs,
    "sign": lambda x: sub(_one_if(x > 0.0), _one_if(x < 0.0)),
    "square": lambda x: mul(x, x),
    "sqrt": sqrt,
    "rsqrt": lambda x: div(1.0, sqrt(x)),
    "reciprocal": lambda x: div(1.0, x),
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "round": nearest_integer,
    "remainder": _remainder,
    "minimum": lambda a, b: select(a <= a, minimum(a, b), a),
    "maximum": lambda a, b: select(a <= a, maximum(a, b), a),
    "exp": exp,
    "log": log,
    "log1p": _log1p,
    "pow": _power,
    "sigmoid": lambda x: div(1.0, add(1.0, exp(-x))),
    "softplus": _softplus,
    "tanh": _tanh,
    "sin": lambda x: _sin_cos(x)[0],
    "cos": lambda x: _sin_cos(x)[1],
    "tan": lambda x: div(*_sin_cos(x)),
    "asin": lambda x: atan2(x, sqrt(mul(sub(1.0, x), add(1.0, x)))),
    "acos": transcendental.acos,
    "atan": lambda x: atan2(x, 1.0),
    "atan2": atan2,
    "hypot": _hypot,
    "lerp": _lerp,
    "lt": lambda a, b: _one_if(a < b),
    "le": lambda a, b: _one_if(a <= b),
    "gt": lambda a, b: _one_if(a > b),
    "ge": lambda a, b: _one_if(a >= b),
    "eq": lambda a, b: _one_if(_equal(a, b)),
    "ne": lambda a, b: _one_if(invert(_equal(a, b))),
    "truth": lambda x: _one_if(invert(_equal(x, 0.0))),
    "not": lambda x: sub(1.0, x),
    "isnan": lambda x: _one_if(invert(x <= x)),
    "isfinite": lambda x: _one_if(is_finite(x)),
    "where": lambda condition, a, b: select(condition > 0.0, a, b),
}
