"""The few kinds of expression from which a kernel is made.

A form has at most one axis of samples, whose size it does not know. Nothing mixes the samples.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

SAMPLES = -1
"""The size of the axis of samples in a form's shape."""
_DTYPES = (torch.float32, torch.float64, torch.int64, torch.bool)
_NUMBER_DTYPES = {float: torch.float64, int: torch.int64, bool: torch.bool}
_DEEPEST = 100  # forms are walked recursively
_MOST_PARTS = 64


class Unsupported(Exception):
    """No kernel can compute this, so torch must."""


@dataclass(frozen=True, eq=False)
class Form:
    """An operation on other forms. The function of this module with its name explains `detail`."""

    op: str
    operands: tuple[Form, ...]
    detail: Any
    shape: tuple[int, ...]
    dtype: torch.dtype

    def __post_init__(self) -> None:
        is_plain = self.shape.count(SAMPLES) < 2 and 0 not in self.shape and self.dtype in _DTYPES
        if not is_plain or self.depth > _DEEPEST:
            raise Unsupported

    @functools.cached_property
    def depth(self) -> int:
        """The length of the longest chain of operands."""
        return 1 + max((operand.depth for operand in self.operands), default=0)

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash, which is the same for forms that compute the same from the same slots."""
        digests = [operand.digest for operand in self.operands]
        text = repr((self.op, digests, self.detail, self.shape, self.dtype))
        return hashlib.sha256(text.encode()).digest()

    @property
    def is_number(self) -> bool:
        """Whether it stands for a Python number."""
        return self.op in ("number", "constant")


def reachable(forms: Iterable[Form]) -> list[Form]:
    """Return the forms and all that they are made of, each once."""
    found: dict[bytes, Form] = {}
    pending = list(forms)
    while pending:
        if (form := pending.pop()).digest not in found:
            found[form.digest] = form
            pending += form.operands
    return list(found.values())


def array(slot: int, shape: Sequence[int], dtype: torch.dtype) -> Form:
    """The tensor in a slot of the inputs."""
    return Form("array", (), slot, tuple(shape), dtype)


def number(slot: int, kind: type) -> Form:
    """The float, int or bool in a slot of the inputs."""
    return Form("number", (), slot, (), _NUMBER_DTYPES[kind])


def as_form(value: object) -> Form:
    """The form itself, or a finite number as a constant."""
    if isinstance(value, Form):
        return value
    if not isinstance(value, int | float) or not abs(value) < 1e38:
        raise Unsupported
    return Form("constant", (), float(value), (), _NUMBER_DTYPES[type(value)])


def mapped(function: str, dtype: torch.dtype, *operands: Form) -> Form:
    """A function of `scalars.py`, on each entry of the broadcast operands."""
    axes = max(len(operand.shape) for operand in operands)
    shape = []
    for axis in range(-axes, 0):
        sizes = {each.shape[axis] for each in operands if len(each.shape) >= -axis} - {1}
        if len(sizes) > 1:
            raise Unsupported
        shape.append(sizes.pop() if sizes else 1)
    return Form("mapped", operands, function, tuple(shape), dtype)


def cast(value: object, dtype: torch.dtype) -> Form:
    """The same values in another type."""
    form = as_form(value)
    if form.dtype is dtype:
        return form
    if dtype is torch.int64 and form.dtype.is_floating_point:
        raise Unsupported
    return mapped("truth" if dtype is torch.bool else "same", dtype, form)


def viewed(form: Form, function: Callable[[Tensor], Tensor], samples: int = 2) -> Form:
    """The view that a function takes of a tensor, read off the strides of one without data.

    `detail` has an entry for each axis of the operand: the first index, and the step along each
    axis of the view. That for the samples is None.
    """
    sizes = [samples if size == SAMPLES else size for size in form.shape]
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    view = function(torch.empty_strided(sizes, strides, device="meta"))
    shape, detail = list(view.shape), []
    moves = [stride * (size > 1) for stride, size in zip(view.stride(), shape, strict=True)]
    for own, size, stride in zip(form.shape, sizes, strides, strict=True):
        first, *steps = (
            int(entries) // stride % size for entries in (view.storage_offset(), *moves)
        )
        if own == SAMPLES:
            if sum(steps) != 1 or shape[steps.index(1)] != samples:
                raise Unsupported
            if moves[steps.index(1)] != stride:  # a diagonal
                raise Unsupported
            shape[steps.index(1)] = SAMPLES
        detail.append(None if own == SAMPLES else (first, tuple(steps)))
    return Form("viewed", (form,), tuple(detail), tuple(shape), form.dtype)


def reshaped(form: Form, shape: Sequence[int], samples: int) -> Form:
    """The same entries in another shape, in which the samples must keep an axis to themselves."""
    before = math.prod(form.shape[: form.shape.index(SAMPLES)])
    for axis, size in enumerate(shape):
        if size == samples and math.prod(shape[:axis]) == before:
            new = (*shape[:axis], SAMPLES, *shape[axis + 1 :])
            return Form("reshaped", (form,), None, new, form.dtype)
    raise Unsupported


def joined(parts: Sequence[Form], axis: int) -> Form:
    """The parts, which have one type, one after the other along the axis `detail`."""
    first = parts[0]
    axis %= len(first.shape)
    others = {(part.shape[:axis], part.shape[axis + 1 :]) for part in parts}
    lengths = [part.shape[axis] for part in parts]
    if len(others) > 1 or SAMPLES in lengths or len(parts) > _MOST_PARTS:
        raise Unsupported
    shape = (*first.shape[:axis], sum(lengths), *first.shape[axis + 1 :])
    return Form("joined", tuple(parts), axis, shape, first.dtype)


def reduced(function: str, form: Form, axis: int) -> Form:
    """The result of "add", "mul", "minimum" or "maximum" over an axis. `detail` is both."""
    axis = _own_axis(form, axis)
    shape = (*form.shape[:axis], *form.shape[axis + 1 :])
    return Form("reduced", (form,), (function, axis), shape, form.dtype)


def scanned(function: str, form: Form, axis: int) -> Form:
    """The same over the entries up to each one."""
    return Form("scanned", (form,), (function, _own_axis(form, axis)), form.shape, form.dtype)


def banded(knots: Form, first: Form, width: int) -> Form:
    """The [N, T, width, nu] of knots [N, K, nu], from the array `first` [T] of indices on."""
    shape = (SAMPLES, *first.shape, width, knots.shape[2])
    return Form("banded", (knots, first), None, shape, knots.dtype)


def _own_axis(form: Form, axis: int) -> int:
    if not form.shape or form.shape[axis] == SAMPLES:
        raise Unsupported
    return axis % len(form.shape)
