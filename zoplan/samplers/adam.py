"""Adam, for gradients that do not come from autograd."""

import math

import torch
from torch import Tensor

_BETA1 = 0.9
_BETA2 = 0.999


def adam_direction(gradient: Tensor, moments: Tensor, count: int) -> Tensor:
    """Return Adam's step for update number `count`, at a learning rate of one.

    The `moments` [2, ...] are updated in place.
    """
    first, second = moments[0], moments[1]
    first.lerp_(gradient, 1 - _BETA1)
    second.lerp_(gradient * gradient, 1 - _BETA2)
    unbiased = math.sqrt(1 - _BETA2**count) / (1 - _BETA1**count)
    return second.clamp_min(torch.finfo(second.dtype).tiny).rsqrt_().mul_(first).mul_(unbiased)
