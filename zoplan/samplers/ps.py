"""Predictive sampling, from Howell et al., 2022."""

from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.samplers.base import Sampler


@dataclass(kw_only=True, eq=False)
class PredictiveSampling(Sampler):
    """Tries noise around the best candidate so far, and moves to whichever is best.

    It adapts nothing. Instead its candidates' spreads range from `exploration` times sigma up to
    sigma, evenly on a log scale, so that some explore while others refine.
    """

    exploration: float = 0.1

    def _start(self) -> None:
        like = self.mean
        ramp = torch.linspace(0, 1, self.population // 2, dtype=like.dtype, device=like.device)
        ramp = torch.cat([ramp.new_zeros(1), ramp, ramp])[: self.population]
        self._spreads = (self.sigma[:, None] * self.exploration**ramp).T

    def _sample(self) -> Tensor:
        return self.mirrored_noise().mul_(self._spreads).add_(self.mean)

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        # The first candidate is the mean, and a tie goes to the first.
        self.mean = candidates.index_select(0, costs.argmin()[None])[0]

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        pass
