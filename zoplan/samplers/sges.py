"""Algorithm 1 of "Self-Guided Evolution Strategies with Historical Estimated Gradients"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_integer, check_number
from zoplan.samplers.base import Sampler
from zoplan.samplers.es import ES


@dataclass(kw_only=True, eq=False)
class SGES(ES):
    """Draws a share of its directions from the span of its last gradient estimates.

    Attributes:
        subspace: How many estimates are kept, at most half of d. Until then it is plain `ES`.
        share_rate: The factor by which the share grows when its directions did better than the
            others, or else shrinks. It starts at a half.
        least_share, most_share: The bounds on the share.
    """

    subspace: int = 20
    share_rate: float = 1.005
    least_share: float = 0.3
    most_share: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("subspace", self.subspace, 1)
        check_number("share_rate", self.share_rate, 1, ends="[)")
        check_number("least_share", self.least_share, 0, 1)
        check_number("most_share", self.most_share, self.least_share, 1, "[)")

    def covariance(self) -> Tensor:
        return Sampler.covariance(self)

    def _start(self) -> None:
        super()._start()
        self._kept = max(1, min(self.subspace, self.search.size // 2))
        self.gradients = self.mean.new_zeros(self.search.size, 0)
        self.share = self._bounded(0.5)

    def _bounded(self, share: float) -> float:
        return min(self.most_share, max(self.least_share, share))

    def _guided(self) -> int:
        """How many of the directions, the first ones, lie in the subspace."""
        is_warm = self.gradients.shape[1] == self._kept
        return min(self._pairs - 1, max(1, round(self.share * self._pairs))) if is_warm else 0

    def _directions(self) -> Tensor:
        noise, guided = super()._directions(), self._guided()
        if not guided:
            return noise
        # Every direction has the length that it would have had in the whole space.
        directions = noise.clone()
        whole = directions[:, :guided]
        squares, kept = whole * whole, self._kept
        stretch = squares.sum(0).div_(squares[:kept].sum(0)).sqrt_().nan_to_num_(0.0, 0.0)
        whole.copy_(torch.linalg.qr(self.gradients).Q @ (whole[:kept] * stretch))
        return directions

    def _learn(self, gradient: Tensor, forward: Tensor, backward: Tensor) -> None:
        if guided := self._guided():
            inside, outside = torch.minimum(forward, backward).tensor_split((guided,))
            did_better = inside.sum().item() / guided < outside.sum().item() / len(outside)
            self.share = self._bounded(self.share * self.share_rate ** (1 if did_better else -1))
        self.gradients = torch.cat([self.gradients, gradient[:, None]], dim=1)[:, -self._kept :]

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        # The estimates stay, as directions worth trying: a tick alone could never gather enough.
        super()._shift(matrix, offset)
        if (matrix := self.search.unit_map(matrix)) is not None:
            self.gradients = matrix @ self.gradients
