"""The exponential, the logarithm and the inverse circular functions, as inline arithmetic.

They are accurate to float32 in either precision, and treat infinities and NaN as C does. The sign
of a zero is ignored. On plain numbers they are the functions of `math`.
"""

import math

from zoplan.physics.compiled.codegen.functions import clip, polynomial
from zoplan.physics.compiled.codegen.program import Kind, current
from zoplan.physics.compiled.codegen.symbols import (
    Symbol,
    Value,
    divide,
    is_symbol,
    nearest_integer,
    select,
    shared,
    sqrt,
)

_EXPONENTIAL = [1 / math.factorial(k) for k in range(8)]
_AREA_TANGENT = [2 / (2 * k + 1) for k in range(5)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(9)]
_LN2 = math.log(2.0)
_LN2_HIGH = 355 / 512  # so short that its product with any exponent is exact
_TINY, _RAISED_BY = 1e-30, 64


def exp(x: Value) -> Value:
    """Return e to the power of `x`."""
    if not is_symbol(x):
        return math.exp(x)
    reach = 1.3 * _format(x)[1]  # past both overflow and underflow
    x = clip(x, -reach, reach)
    doublings = nearest_integer(x / _LN2)
    rest = x - doublings * _LN2_HIGH - doublings * (_LN2 - _LN2_HIGH)
    half = nearest_integer(0.5 * doublings)  # either half is a power that the format can hold
    return polynomial(_EXPONENTIAL, rest) * _two_to(half) * _two_to(doublings - half)


def log(x: Value) -> Value:
    """Return the natural logarithm."""
    if not is_symbol(x):
        return math.log(x)
    bias = _format(x)[1]
    is_tiny = x < _TINY  # a subnormal number has no exponent of its own
    normal = select(is_tiny, x * 2.0**_RAISED_BY, x)
    exponent = shared("from_exponent", x.kind, (normal,)) - bias
    fraction = normal * _two_to(1.0 - exponent)  # from 2 to 4
    is_high = fraction > 2.0 * math.sqrt(2.0)
    near_one = fraction * select(is_high, 0.25, 0.5)
    doublings = exponent + select(is_high, 1.0, 0.0) - select(is_tiny, float(_RAISED_BY), 0.0)
    ratio = divide(near_one - 1.0, near_one + 1.0)
    result = ratio * polynomial(_AREA_TANGENT, ratio * ratio) + doublings * _LN2
    # The other branch is NaN below zero, and infinite with the right sign at zero and infinity.
    return select((x > 0.0) & (exponent <= bias), result, sqrt(x) - 1.0 / abs(x))


def atan2(y: Value, x: Value) -> Value:
    """Return the angle of the point (x, y), from -pi to pi."""
    if not (is_symbol(y) or is_symbol(x)):
        return math.atan2(y, x)
    up, across = abs(y), abs(x)
    is_steep = up > across
    short, long = select(is_steep, across, up), select(is_steep, up, across)
    is_diagonal = (up >= across) & (up <= across)  # the quotient of two zeros or infinities is NaN
    ratio = select(is_diagonal, select(up > 0.0, 1.0, 0.0), divide(short, long))
    is_wide = ratio > math.tan(math.pi / 8)
    rest = select(is_wide, divide(ratio - 1.0, ratio + 1.0), ratio)
    angle = rest * polynomial(_ARCTANGENT, rest * rest) + select(is_wide, math.pi / 4, 0.0)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    angle = select(x < 0.0, math.pi - angle, angle)
    return select(y < 0.0, -angle, angle)


def acos(x: Value) -> Value:
    """Return the angle from 0 to pi that has this cosine. Outside [-1, 1] it is NaN."""
    if not is_symbol(x):
        return math.acos(x)
    return atan2(sqrt((1.0 - x) * (1.0 + x)), x)


def _format(x: Symbol) -> tuple[int, float]:
    """Return the number of bits in a value's fraction, and the bias of its exponent."""
    return (23, 127.0) if x.kind is Kind.LANES and not current().is_double else (52, 1023.0)


def _two_to(whole: Symbol) -> Symbol:
    bits, bias = _format(whole)
    # The sum has the biased exponent in its lowest bits.
    return shared("to_exponent", whole.kind, (whole + (2.0**bits + bias),))
