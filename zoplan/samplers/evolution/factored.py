"""The part that xNES and CAS-MORE share: a Gaussian that is held as a factor of its covariance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.samplers.base import Sampler
from zoplan.samplers.covariance import NARROWEST, WIDEST, Full


@dataclass(kw_only=True, eq=False)
class FactoredGaussian(Sampler):
    """Draws the candidates `mean + factor @ z` in unit coordinates, for standard normal z."""

    def covariance(self) -> Tensor:
        rows = self.search.outward(self.factor.T)
        return rows.T @ rows

    def advance(self, condition: Tensor, step: Tensor, stretch: Tensor) -> None:
        """Move by a step in z [size] and stretch z by [size, size], if `condition` holds."""
        factor = self.factor @ stretch
        spread = factor.abs().max()
        mean = self.clip(self.mean + self.search.outward(self.factor @ step))
        factor = factor * (spread.clamp(NARROWEST, WIDEST) / spread)
        self.adopt(condition & (factor.sum() + mean.sum()).isfinite(), mean=mean, factor=factor)

    def _start(self) -> None:
        self._form = Full(self.search)
        self.factor = self._form.factor(self._form.initial)

    def _sample(self) -> Tensor:
        search = self.search
        noise = self.noise(search.size, search.population)
        points = torch.mm(search.outward(self.factor.T).T, noise).T.add_(self.mean)
        if search.in_loop:  # the best candidate is executed there, and the mean is often the best
            points[0] = self.mean
        return points

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        form = self._form
        matrix = self.search.unit_map(matrix)
        covariance = form.refreshed(self.factor @ self.factor.T, matrix, self.exploration)
        self.factor = form.factor(covariance)
