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
        return (1 - (1 - at_margin) / margin * outside.abs()).clamp(min=0)
    if shape == "quadratic":
        return (1 - (1 - at_margin) / margin**2 * outside**2).clamp(min=0)
    if shape == "long_tail":
        return 1 / (1 + (1 / at_margin - 1) / margin**2 * outside**2)
    return torch.exp((math.log(at_margin) / margin**2 * outside**2).clamp(min=-_VANISHED))
