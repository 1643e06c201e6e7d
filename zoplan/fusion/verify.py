"""Compares a kernel with torch, on the batch for which it is first needed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from zoplan.fusion.compiling.kernel import CostKernel
from zoplan.fusion.recording.steps import Step
from zoplan.fusion.recording.trace import Trace
from zoplan.fusion.summands import Summand

_POISONS = (math.nan, math.inf, -math.inf)
_TOLERANCE = 1e-4
# A value that is rounded the other way at a threshold changes its sample's total by any amount.
_MOST_DIFFERENT = 0.05


def agrees(
    kernel: CostKernel, terms: Sequence[tuple[Step, bool]], trace: Trace, failed: Tensor
) -> bool:
    """Return whether the kernel gives torch's totals. A term is a step, and whether it constrains.

    The first samples are overwritten with NaN and infinities, and must be finite where torch's are.
    """
    inputs, known = _poisoned(trace), dict[Step, Tensor]()
    totals = kernel.run(inputs, [1.0] * len(terms), failed)
    for (step, is_constraint), found in zip(terms, totals, strict=False):
        with np.errstate(all="ignore"):  # NumPy computes what has an array as an operand
            values = step.value(inputs, known)
        expected = Summand(values, 1.0, is_constraint).total()
        sizes = Summand(values.to(expected.dtype).abs(), 1.0, False).total()
        is_finite = expected.isfinite()
        is_alike = found.isfinite() == is_finite
        # Each entry may be a difference of values of about one.
        slack = _TOLERANCE * sizes + 1e-6 * values[0].numel()
        is_close = is_alike & (((found - expected).abs() <= slack) | ~is_finite)
        if (
            not is_alike[: len(_POISONS)].all()
            or (~is_close & ~failed).float().mean() > _MOST_DIFFERENT
        ):
            return False
    return True


def _poisoned(trace: Trace) -> list[Any]:
    inputs = list(trace.inputs)
    for step in trace.last.path():
        if step.is_channel and step.form is not None and step.form.op == "array":
            place = step.arguments[0].place
            inputs[place] = inputs[place].clone()
            for sample, poison in enumerate(_POISONS):
                inputs[place][sample] = poison
    return inputs
