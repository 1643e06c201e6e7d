"""A term of a cost and its sum over time, in torch and as a form."""

from typing import NamedTuple

import torch
from torch import Tensor

from zoplan.fusion.forms import SAMPLES, Form, Unsupported, cast, reduced
from zoplan.fusion.operations.elementwise import computed


class Summand(NamedTuple):
    """A term's values, [N, T] or [N]. Of a constraint, only those above zero count."""

    values: Tensor
    weight: float
    is_constraint: bool

    def total(self) -> Tensor:
        """Return the sum over time, [N], without the weight."""
        values = self.values.clamp_min(0) if self.is_constraint else self.values
        total = values.sum(dim=1) if values.ndim == 2 else values
        total = total if total.is_floating_point() else total.float()
        # A term that is switched off must not count, even where it is NaN.
        return total if self.weight else torch.zeros_like(total)


def total_form(values: Form | None, is_constraint: bool) -> Form:
    """Return the form of `Summand.total`. It is the kernel that switches a term off."""
    if values is None or values.shape[0] != SAMPLES:
        raise Unsupported
    values = values if values.dtype.is_floating_point else cast(values, torch.float32)
    if is_constraint:
        values = computed("maximum", values.dtype, values, 0)
    return reduced("add", values, 1) if len(values.shape) == 2 else values
