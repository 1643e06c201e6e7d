"""Model-predictive path integral control."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_flag, check_number
from zoplan.samplers.blr import WeightedGaussian

_NEGLIGIBLE = 50.0  # smaller weights would be denormal numbers, which are slow


@dataclass(kw_only=True, eq=False)
class MPPI(WeightedGaussian):
    """Weighs each candidate by `exp(-cost / lambda)`.

    Attributes:
        lam: Lambda. The smaller it is, the more the best candidates dominate.
        relative: Measure `lam` in units of the gap between the best and the median cost, so that
            it suits a cost of any scale. Otherwise it is in the cost's own units.
    """

    lam: float = 0.1
    relative: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("lam", self.lam, 0)
        check_flag("relative", self.relative)

    def _weigh(self, candidates: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        excess = costs - costs.min()
        scale: Tensor | float = self.lam
        if self.relative:
            gap = excess.nan_to_num(math.nan, math.nan).nanmedian()
            scale = (self.lam * gap).clamp_min(torch.finfo(costs.dtype).tiny)
        exponent = excess / scale
        weights = torch.exp(-exponent.clamp_max(_NEGLIGIBLE)) * (exponent < _NEGLIGIBLE)
        return candidates, weights / weights.sum()
