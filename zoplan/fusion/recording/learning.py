"""Works out a step that is taken for the first time."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoplan.fusion import forms
from zoplan.fusion.forms import SAMPLES, Form, Unsupported
from zoplan.fusion.operations.operation import Operation, Result
from zoplan.fusion.recording.steps import Slot, Step, replaced

_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}


def new_step(
    last: Step,
    operation: Operation,
    call: tuple[tuple[Any, ...], dict[str, Any]],
    inputs: list[Any],
    known: dict[Step, Tensor],
    samples: int,
) -> Step | None:
    """Return the step for a call's arguments and options, or None if it cannot be deferred."""
    function = operation.function
    step = Step(last, _on_a_copy(function) if operation.is_in_place else function, *call)
    operands = list(step.operands())
    writes = step.options.get("out") is not None or step.options.get("inplace")
    if writes or not operands or any(operand.form is None for operand in operands):
        return None
    if operation.is_in_place and not _is_alone(step.arguments[0], last):
        return None
    try:
        value = step.value(inputs, known)
    except Exception:  # the caller repeats the call in torch, which raises this for the user
        return None
    del known[step]
    if type(value) is not Tensor or not value.is_cpu or value.requires_grad:
        return None
    if operation.rule is not None:
        result = Result(tuple(value.shape), value.dtype, samples, function)
        step.form = _form(operation.rule, result, step, inputs)
        if step.form is None:
            return None
    # A view is always one of the first argument.
    first = step.arguments[0] if step.arguments else None
    if type(first) is Slot and _shares_memory(value, inputs[first.place]):
        return None
    # Whether a reshaped tensor is a view depends on strides, which may be others next time.
    may_be_view = step.form is not None and step.form.op == "reshaped"
    if may_be_view or _shares_memory(value, known[operands[0]]):
        step.viewed = operands[0]
    return with_result(step, value, known)


def with_result(step: Step, value: Tensor, known: dict[Step, Tensor]) -> Step:
    """Complete a step from the value that it has in this call."""
    assert step.previous is not None
    known[step] = value
    step.shape, step.dtype = value.shape, value.dtype
    step.count = step.previous.count + 1
    step.size = step.previous.size + (value.nbytes if step.viewed is None else 0)
    return step


def _on_a_copy(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Earlier steps may still need the value that an operation in place overwrites."""
    return lambda x, *arguments, **options: function(x.clone(), *arguments, **options)


def _is_alone(target: object, last: Step) -> bool:
    """Return whether a change to the target would show in no other tensor."""
    if not isinstance(target, Step) or target.is_channel or target.viewed is not None:
        return False
    return not any(step.viewed is target for step in last.path())


def _shares_memory(one: Tensor, other: object) -> bool:
    return (
        isinstance(other, Tensor)
        and one.untyped_storage().data_ptr() == other.untyped_storage().data_ptr()
    )


def _form(rule: Callable[..., Form], result: Result, step: Step, inputs: list[Any]) -> Form | None:
    """An input's axis that is as long as the samples is taken for theirs, if that works out."""
    options = {_NUMPY_NAMES.get(name, name): value for name, value in step.options.items()}
    for samples in (result.samples, None):
        filled = functools.partial(_argument, inputs, samples)
        with contextlib.suppress(Unsupported, TypeError):
            form = rule(result, *replaced(filled, step.arguments), **replaced(filled, options))
            shape = tuple(result.samples if size == SAMPLES else size for size in form.shape)
            if shape == result.shape and SAMPLES in form.shape:
                return forms.cast(form, result.dtype)
    return None


def _argument(inputs: list[Any], samples: int | None, leaf: Any) -> Any:
    if type(leaf) is not Slot:
        return leaf.form if type(leaf) is Step else leaf
    value = inputs[leaf.place]
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value.copy())
    if not isinstance(value, Tensor):
        return forms.number(leaf.place, type(np.asarray(value).item()))
    shape = list(value.shape)
    if samples in shape:
        shape[shape.index(samples)] = SAMPLES
    return forms.array(leaf.place, shape, value.dtype)
