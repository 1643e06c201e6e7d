"""The rules of operations that combine the entries along an axis."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from zoplan.fusion.forms import Form, Unsupported, cast, joined, reduced, scanned, viewed
from zoplan.fusion.operations.elementwise import computed
from zoplan.fusion.operations.operation import Result, Rule
from zoplan.fusion.operations.shaping import stacked

Axes = int | Sequence[int] | None
_LONGEST_PRODUCT = 32  # torch multiplies larger matrices faster


def _axes(x: Form, dim: Axes) -> list[int]:
    if not isinstance(dim, int) and not dim:  # all of them, and so the samples
        raise Unsupported
    return sorted(axis % len(x.shape) for axis in ([dim] if isinstance(dim, int) else dim))


def _over(function: str, x: Form, dim: Axes, keepdim: bool = False) -> Form:
    axes = _axes(x, dim)
    for axis in reversed(axes):
        x = reduced(function, x, axis)
    for axis in axes if keepdim else ():
        x = viewed(x, functools.partial(torch.unsqueeze, dim=axis))
    return x


def _reduction(function: str) -> Rule:
    def rule(result: Result, x: Form, dim: Axes = None, keepdim: bool = False) -> Form:
        return _over(function, cast(x, result.dtype), dim, keepdim)

    return rule


def _scan(function: str) -> Rule:
    return lambda result, x, dim: scanned(function, cast(x, result.dtype), dim)


def _mean(result: Result, x: Form, dim: Axes = None, keepdim: bool = False) -> Form:
    count = math.prod(x.shape[axis] for axis in _axes(x, dim))
    return computed("div", result.dtype, _over("add", x, dim, keepdim), count)


def _length(x: Form, order: object, dim: Axes, keepdim: bool) -> Form:
    if order in (2, "fro"):
        squares = _over("add", computed("square", x.dtype, x), dim, keepdim)
        return computed("sqrt", x.dtype, squares)
    if order not in (1, math.inf):
        raise Unsupported
    return _over("add" if order == 1 else "maximum", computed("abs", x.dtype, x), dim, keepdim)


def _norm(
    result: Result, x: Form, p: object = 2, dim: Axes = None, keepdim: bool = False, **options: Any
) -> Form:
    return _length(cast(x, result.dtype), 2 if p is None else p, dim, keepdim)


def _vector_norm(
    result: Result, x: Form, ord: object = 2, dim: Axes = None, keepdim: bool = False
) -> Form:
    return _length(x, ord, dim, keepdim)


def _linalg_norm(
    result: Result, x: Form, ord: object = None, dim: Axes = None, keepdim: bool = False
) -> Form:
    if ord not in (None, "fro") and len(_axes(x, dim)) > 1:  # a norm of matrices
        raise Unsupported
    return _length(x, 2 if ord is None else ord, dim, keepdim)


def _normalize(
    result: Result, x: Form, p: float = 2, dim: Axes = 1, eps: float = 1e-12, out: None = None
) -> Form:
    return computed("div", x.dtype, x, computed("maximum", x.dtype, _length(x, p, dim, True), eps))


def _diff(
    result: Result,
    x: Form,
    n: int = 1,
    dim: int = -1,
    prepend: Form | None = None,
    append: Form | None = None,
) -> Form:
    if result.dtype is torch.bool:
        raise Unsupported
    parts = [cast(part, result.dtype) for part in (prepend, x, append) if part is not None]
    x = joined(parts, dim)
    for _ in range(n):
        if (length := x.shape[dim] - 1) < 1:
            raise Unsupported
        stretches = (
            functools.partial(torch.narrow, dim=dim, start=k, length=length) for k in (1, 0)
        )
        x = computed("sub", result.dtype, *(viewed(x, stretch) for stretch in stretches))
    return x


def _cross(result: Result, x: Form, other: Form, dim: int = -1) -> Form:
    if dim is None or len(x.shape) != len(other.shape):
        raise Unsupported

    def product(i: int, j: int) -> Form:
        a = viewed(x, lambda vectors: vectors.select(dim, i % 3))
        return computed(
            "mul", x.dtype, a, viewed(other, lambda vectors: vectors.select(dim, j % 3))
        )

    entries = [
        computed("sub", x.dtype, product(k + 1, k + 2), product(k + 2, k + 1)) for k in range(3)
    ]
    return stacked(entries, dim)


def _einsum(result: Result, equation: str, *operands: Form) -> Form:
    left, arrow, right = equation.replace(" ", "").partition("->")
    if not arrow or not all(isinstance(operand, Form) for operand in operands):
        raise Unsupported
    inputs = [
        _labels(text, len(x.shape)) for text, x in zip(left.split(","), operands, strict=True)
    ]
    kept = _labels(right, len(result.shape))
    order = list(dict.fromkeys([*kept, *(label for labels in inputs for label in labels)]))
    factors = (_aligned(x, labels, order) for x, labels in zip(operands, inputs, strict=True))
    product = functools.reduce(functools.partial(computed, "mul", result.dtype), factors)
    if math.prod(product.shape[len(kept) :]) > _LONGEST_PRODUCT:
        raise Unsupported
    return product if order == kept else _over("add", product, range(len(kept), len(order)))


def _labels(text: str, axes: int) -> list[str]:
    """Return a label for each axis. Those of an ellipsis are counted from its end."""
    before, _, after = text.partition("...")
    return [*before, *map(str, range(len(before) + len(after) - axes, 0)), *after]


def _aligned(x: Form, labels: list[str], order: list[str]) -> Form:
    """Return a view with an axis for each label of `order`."""
    if len(set(labels)) < len(labels):
        raise Unsupported
    axes = [labels.index(label) for label in order if label in labels]
    index = tuple(slice(None) if label in labels else None for label in order)
    return viewed(x, lambda probe: probe.permute(axes)[index])


def _matmul(result: Result, x: Form, other: Form) -> Form:
    rows, columns = "m" * (len(x.shape) > 1), "n" * (len(other.shape) > 1)
    return _einsum(result, f"...{rows}k,...k{columns}->...{rows}{columns}", x, other)


RULES: dict[str, Rule] = {
    "sum": _reduction("add"),
    "prod": _reduction("mul"),
    **dict.fromkeys(("amax", "any"), _reduction("maximum")),
    **dict.fromkeys(("amin", "all"), _reduction("minimum")),
    "cumsum": _scan("add"),
    "cumprod": _scan("mul"),
    "mean": _mean,
    "norm": _norm,
    "normalize": _normalize,
    "diff": _diff,
    "cross": lambda result, x, other, dim=None: _cross(result, x, other, dim),
    "einsum": _einsum,
    "matmul": _matmul,
}
LINALG_RULES: dict[str, Rule] = {"norm": _linalg_norm, "vector_norm": _vector_norm, "cross": _cross}
