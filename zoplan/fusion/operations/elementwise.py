"""The rules of operations on each entry by itself."""

import torch

from zoplan.fusion.forms import Form, Unsupported, as_form, cast, mapped
from zoplan.fusion.operations.operation import Result, Rule

EXPONENTS = frozenset({-2, -1, 0.5, 1, 2, 3, 4})
"""Powers that need no logarithm."""


def computed(function: str, dtype: torch.dtype, *operands: object) -> Form:
    """Return a function of the operands, which are first converted to the type of the result."""
    own = torch.float32 if dtype is torch.bool else dtype
    return cast(mapped(function, own, *(cast(cast(each, dtype), own) for each in operands)), dtype)


def _unary(function: str) -> Rule:
    return lambda result, x: computed(function, result.dtype, x)


def _binary(function: str) -> Rule:
    return lambda result, x, other: computed(function, result.dtype, x, other)


def _sum(function: str) -> Rule:
    def rule(result: Result, x: Form, other: Form, *, alpha: Form | None = None) -> Form:
        scaled = other if alpha is None else computed("mul", result.dtype, other, alpha)
        return computed(function, result.dtype, x, scaled)

    return rule


def _comparison(function: str) -> Rule:
    def rule(result: Result, x: Form, other: Form) -> Form:
        dtype = torch.result_type(*map(_stand_in, (x, other)))
        return mapped(function, torch.bool, cast(x, dtype), cast(other, dtype))

    return rule


def _stand_in(form: Form) -> torch.Tensor:
    """Return something that counts as the form does when types are promoted."""
    tensor = torch.zeros(form.shape[:1] and (1,), dtype=form.dtype, device="cpu")
    return tensor.item() if form.is_number else tensor  # type: ignore[return-value]


def _logical(function: str) -> Rule:
    def rule(result: Result, *operands: Form) -> Form:
        if result.dtype is not torch.bool:  # the bits of integers
            raise Unsupported
        return mapped(function, torch.bool, *(cast(each, torch.bool) for each in operands))

    return rule


def _test(function: str) -> Rule:
    return lambda result, x: mapped(function, torch.bool, x)


def _power(result: Result, x: Form, exponent: Form | float) -> Form:
    dtype = result.dtype
    if isinstance(exponent, Form) or not dtype.is_floating_point:
        if not dtype.is_floating_point and exponent != 2:
            raise Unsupported
        return (
            computed("pow", dtype, x, exponent) if exponent != 2 else computed("square", dtype, x)
        )
    if exponent == 0.5:
        return computed("sqrt", dtype, x)
    product = computed("same", dtype, x)
    for _ in range(abs(int(exponent)) - 1):
        product = computed("mul", dtype, product, x)
    return product if exponent > 0 else computed("reciprocal", dtype, product)


def _clamp(result: Result, x: Form, min: Form | None = None, max: Form | None = None) -> Form:
    x = x if min is None else computed("maximum", result.dtype, x, min)
    return x if max is None else computed("minimum", result.dtype, x, max)


def where(result: Result, condition: Form, input: Form, other: Form) -> Form:
    """The rule of `torch.where`, whose method takes its arguments in another order."""
    options = (cast(each, result.dtype) for each in (input, other))
    return mapped("where", result.dtype, cast(condition, torch.bool), *options)


def _filled(result: Result, x: Form, fill_value: object, **options: object) -> Form:
    return mapped("second", result.dtype, x, cast(as_form(fill_value), result.dtype))


def _softplus(result: Result, x: Form, beta: object = 1.0, threshold: object = 20.0) -> Form:
    return computed("softplus", result.dtype, x, beta, threshold)


_UNARY = (
    *("neg", "abs", "sign", "square", "sqrt", "rsqrt", "reciprocal", "floor", "ceil", "round"),
    *("exp", "log", "log1p", "sigmoid", "tanh", "sin", "cos", "tan", "asin", "acos", "atan"),
)
_BINARY = ("mul", "div", "remainder", "minimum", "maximum", "atan2", "hypot")
_RULES: dict[str, Rule] = {
    **{name: _unary(name) for name in _UNARY},
    **{name: _binary(name) for name in _BINARY},
    **{name: _sum(name) for name in ("add", "sub")},
    **{name: _comparison(name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: _test(name) for name in ("isnan", "isfinite")},
    "logical_and": _logical("mul"),
    "logical_or": _logical("maximum"),
    "logical_xor": _logical("ne"),
    "logical_not": _logical("not"),
    "pow": _power,
    "clamp": _clamp,
    "clamp_min": lambda result, x, min: _clamp(result, x, min),
    "clamp_max": lambda result, x, max: _clamp(result, x, None, max),
    "where": lambda result, x, condition, other: where(result, condition, x, other),
    "masked_fill": lambda result, x, mask, value: where(result, mask, value, x),
    "lerp": lambda result, x, end, weight: computed("lerp", result.dtype, x, end, weight),
    "softplus": _softplus,
    "full_like": _filled,
}
_ALIASES = {
    **{"clip": "clamp", "absolute": "abs", "negative": "neg", "multiply": "mul"},
    **{"divide": "div", "true_divide": "div", "subtract": "sub"},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
}
WITH_NUMBERS = _RULES | {alias: _RULES[name] for alias, name in _ALIASES.items()}
"""This maps an operation's name to its rule. Its Python numbers become inputs of the kernel."""
WITHOUT_NUMBERS: dict[str, Rule] = {
    "relu": lambda result, x, inplace=False: computed("maximum", result.dtype, x, 0),
    "zeros_like": lambda result, x, **options: _filled(result, x, 0),
    "ones_like": lambda result, x, **options: _filled(result, x, 1),
    **dict.fromkeys(
        ("to", "float", "double", "long", "bool", "type_as", "cpu", "detach", "clone"),
        lambda result, x, *arguments, **options: cast(x, result.dtype),
    ),
}
