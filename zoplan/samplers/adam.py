"""Adam, for gradients that do not come from autograd."""

import math

import torch
from torch import Tensor

_FIRST, _SECOND = 0.9, 0.999


def adam_direction(gradient: Tensor, moments: Tensor, count: int) -> Tensor:
    """The step of unit rate for update number `count`. It changes `moments` [2, ...] in place."""
    first, second = moments[0], moments[1]
    first.lerp_(gradient, 1 - _FIRST)
    second.lerp_(gradient * gradient, 1 - _SECOND)
    unbiased = math.sqrt(1 - _SECOND**count) / (1 - _FIRST**count)
    return second.clamp_min(torch.finfo(second.dtype).tiny).rsqrt_().mul_(first).mul_(unbiased)
