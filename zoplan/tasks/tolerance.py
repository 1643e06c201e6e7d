"""dm_control's way of turning a distance into a reward."""

import math

import torch
from torch import Tensor

from zoplan.errors import check_choice

_VANISHED = 40.0  # a smaller Gaussian would be a denormal number, which is slow


def tolerance(
    x: Tensor,
    low: float = 0.0,
    high: float = 0.0,
    *,
    margin: float = 0.0,
    shape: str = "gaussian",
    at_margin: float = 0.1,
) -> Tensor:
    """Return 1 within [low, high]. Outside, the value falls, to `at_margin` after `margin`."""
    check_choice("shape", shape, ("gaussian", "linear", "quadratic", "long_tail"))
    outside = x if low == high == 0 else x - x.clamp(low, high)
    if margin == 0:
        return (outside == 0).to(x.dtype)
    if shape == "linear":
        return outside.abs().mul_((at_margin - 1) / margin).add_(1).clamp_min_(0)
    if shape == "quadratic":
        return outside.square().mul_((at_margin - 1) / margin**2).add_(1).clamp_min_(0)
    if shape == "long_tail":
        return outside.square().mul_((1 / at_margin - 1) / margin**2).add_(1).reciprocal_()
    return torch.exp(outside.square().mul_(math.log(at_margin) / margin**2).clamp_min_(-_VANISHED))
