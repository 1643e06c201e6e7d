"""Elementary functions as inline arithmetic, so that a kernel never calls a library."""

import math
from collections.abc import Sequence

import numpy as np

from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    is_symbol,
    leave_if,
    loop,
    maximum,
    minimum,
    nearest_integer,
    select,
    sqrt,
    when,
)

# Taylor series, whose error on [-pi/2, pi/2] is below float32's resolution.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(9)]
_TANH_ABOVE, _TANH_BELOW = (135135.0, 17325.0, 378.0, 1.0), (135135.0, 62370.0, 3150.0, 28.0)
_PI_HIGH = float(np.float32(math.pi))
_POWER_BITS = 20
_LARGEST_EXPONENT = 1000


def clip(x: Value, low: Value, high: Value) -> Value:
    """Return `x` limited to [low, high]. NaN stays NaN."""
    return minimum(high, maximum(low, x))


def sign(x: Value) -> Value:
    """-1 below zero, and otherwise 1."""
    return select(x < 0.0, -1.0, 1.0)


def polynomial(coefficients: Sequence[Value], x: Value) -> Value:
    """Return the polynomial with these coefficients, constant term first."""
    result: Value = 0.0
    for coefficient in reversed(coefficients):
        result = result * x + coefficient
    return result


def sin_cos(angle: Value) -> tuple[Value, Value]:
    """Return the sine and the cosine."""
    if not is_symbol(angle):
        return math.sin(angle), math.cos(angle)
    half_turns = nearest_integer(angle / math.pi)
    rest = angle - half_turns * _PI_HIGH - half_turns * (math.pi - _PI_HIGH)
    sign = 1.0 - 2.0 * abs(half_turns - 2.0 * nearest_integer(0.5 * half_turns))
    square = rest * rest
    return sign * rest * polynomial(_SINE, square), sign * polynomial(_COSINE, square)


def power(x: Value, exponent: Value) -> Value:
    """Return `x ** exponent` for x >= 0, with a square root for each binary place."""
    if is_symbol(exponent):
        return _variable_power(x, exponent)
    result: Value = 1.0
    for _ in range(int(exponent)):
        result = result * x
    for bit in format(int(exponent % 1 * 2**_POWER_BITS), f"0{_POWER_BITS}b").rstrip("0"):
        x = sqrt(x)
        if bit == "1":
            result = result * x
    return result


def _variable_power(x: Value, exponent: Value) -> Value:
    """Do the same in loops, which end early for the usual small whole exponents."""
    state = Variable[tuple[Value, Value, Value]]((1.0, x + 0.0, exponent))
    with loop(_LARGEST_EXPONENT + _POWER_BITS):
        result, base, remaining = state.get()
        leave_if(invert(any_lane(remaining > 0.0)))
        is_whole = remaining >= 1.0
        with when(invert(is_whole) & (remaining > 0.0)):
            state.set(
                (result, select(is_whole, base, sqrt(base)), remaining * select(is_whole, 1.0, 2.0))
            )
        result, base, remaining = state.get()
        is_whole = remaining >= 1.0
        state.set(
            (
                select(is_whole, result * base, result),
                base,
                select(is_whole, remaining - 1.0, remaining),
            )
        )
    return state.get()[0]


def angle_of(opposite: Value, adjacent: Value) -> Value:
    """Return `atan2` for two sides that are not negative, and not both zero."""
    # Each halving of the angle brings the series nearer to zero.
    ratio = opposite / (adjacent + sqrt(opposite * opposite + adjacent * adjacent))
    ratio = ratio / (1.0 + sqrt(1.0 + ratio * ratio))
    return 4.0 * ratio * polynomial(_ARCTANGENT, ratio * ratio)


def tanh(x: Value) -> Value:
    """Lambert's continued fraction at a third of `x`, and the rule for a triple argument."""
    third = clip(x, -9.0, 9.0) / 3.0
    square = third * third
    t = third * polynomial(_TANH_ABOVE, square) / polynomial(_TANH_BELOW, square)
    return t * (3.0 + t * t) / (1.0 + 3.0 * t * t)
