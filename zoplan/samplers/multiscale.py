"""Candidates of many sizes in one batch, so that the noise needs no tuning and cannot collapse."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_number
from zoplan.samplers.base import Sampler
from zoplan.samplers.ranking import elite_count, made_finite

_SIZES = 8  # the widest, and then bands of equal width on a log scale
_ALWAYS = 0.4  # the share of the population whose sizes do not follow success
_WIDE = 0.25  # of those
_LEAST_ELITES = 4
_SHARE_RATE = 0.1
_WIDE_ELITES, _MOMENTUM = 0.01, 0.3
_FLOOR = 1e-4  # of the variance, in every direction
_PLAIN = 0.15  # the least share of plain noise in every other candidate
_KEPT = 3  # the last candidates are the wide mean, the best point so far, and the mean


@dataclass(kw_only=True, eq=False)
class MultiScale(Sampler):
    """Searches widely and refines at once. It is a planner's default.

    Wide candidates have the full sigma, and a mean of their own that follows their best, as in CEM.
    The others lie about `mean`, with sizes from sigma down to `finest` times that, and more of them
    have the sizes that have lately succeeded. Their covariance is learnt from the directions of the
    best steps, as the Kronecker product of one over the knots and one within a knot.

    There are always wide candidates, so `exploration` has no effect.

    Attributes:
        finest: The least size, as a share of sigma.
        elite_fraction: The share of the population that counts. Each counts by its gain.
        learning_rate: Of the covariance.
    """

    finest: float = 1e-4
    elite_fraction: float = 0.02
    learning_rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("finest", self.finest, 0, 1)
        check_number("elite_fraction", self.elite_fraction, 0, 1, "(]")
        check_number("learning_rate", self.learning_rate, 0, 1, "[)")

    def default_population(self, size: int) -> int:
        return max(128, 8 * size)

    def _start(self) -> None:
        search, like = self.search, self.mean
        search.identity()  # which refuses too many dimensions
        self.best = self.wide_mean = self.mean
        sides = (search.knots, len(like) // search.knots)
        self._identities = [torch.eye(side, dtype=like.dtype, device=like.device) for side in sides]
        self.by_knot, self.by_entry = self._identities
        self._widest = torch.eye(_SIZES, dtype=like.dtype, device=like.device)[0]
        self._even = like.new_full((_SIZES,), (1 - _WIDE) / (_SIZES - 1))
        self._even[0] = _WIDE
        self.shares = self._even.lerp(torch.eye(_SIZES, dtype=like.dtype, device=like.device)[2], 0.5)
        count = search.population
        # A population that is too small for the kept points draws all of its candidates.
        self._drawn_count = count - _KEPT if count >= 4 * _KEPT else count
        steps = torch.arange(count, dtype=like.dtype, device=like.device)
        self._quantiles, self._is_drawn = (
            (steps + 0.5) / self._drawn_count,
            steps < self._drawn_count,
        )
        self._plain = steps % 2 * _PLAIN
        self._per_sigma = search.sigma.reciprocal().nan_to_num_(posinf=0.0)
        self.bands = self._sizes()[0]

    def _sizes(self) -> tuple[Tensor, Tensor]:
        """Each candidate's band and size, [population]."""
        shares = self.shares.lerp(self._even, _ALWAYS)
        ends = shares.cumsum(0)
        bands = torch.searchsorted(ends, self._quantiles).clamp_max_(_SIZES - 1)
        depth = (bands - (ends[bands] - self._quantiles) / shares[bands]).clamp_min_(0)
        return bands, depth.mul_(math.log(self.finest) / (_SIZES - 1)).exp_()

    def _sample(self) -> Tensor:
        search, (bands, sizes) = self.search, self._sizes()
        self.bands = bands
        by_knot, by_entry = (
            torch.linalg.cholesky_ex(covariance.add(identity, alpha=_FLOOR))[0]
            for covariance, identity in zip(
                (self.by_knot, self.by_entry), self._identities, strict=True
            )
        )
        noise = self.noise(len(self.mean), search.population)
        shaped = by_knot @ (by_entry @ noise.reshape(search.knots, -1, search.population)).flatten(
            1
        )
        # The larger a step, the less the recent past says about its direction.
        steps = shaped.view_as(noise).lerp_(noise, sizes.maximum(self._plain)).mul_(sizes)
        centres = torch.where(bands > 0, self.mean[:, None], self.wide_mean[:, None])
        points = centres.addcmul_(steps, search.sigma[:, None]).T
        if self._drawn_count < search.population:
            points[-_KEPT:] = torch.stack([self.wide_mean, self.best, self.mean])
        return points

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        costs, bands = made_finite(costs), self.bands
        is_wide = bands == 0
        self._follow_wide(candidates, costs.where(is_wide, costs.max()))
        elites = max(_LEAST_ELITES, elite_count(self.elite_fraction, len(costs)))
        lowest, rows = costs.topk(min(elites + 1, len(costs)), largest=False)
        gains = lowest[-1] / 2 - lowest / 2
        weights, steps = (gains / gains[0]).nan_to_num_(0.0), candidates[rows] - self.mean
        weights /= weights.sum().clamp_min(1)
        from_wide = (rows == self._drawn_count) | is_wide[rows]
        earned = torch.zeros_like(self.shares).index_add_(
            0, bands[rows] * ~from_wide, weights * (self._is_drawn[rows] | from_wide)
        )
        # Where all cost the same, only a wide candidate can find anything.
        earned += self._widest * (costs.min() == costs.max())
        shares = self.shares.add(earned, alpha=_SHARE_RATE)
        self.shares = shares / shares.sum()
        self._learn(steps * (self._is_drawn[rows] & ~from_wide & (gains > 0))[:, None])
        self.adopt(
            gains[0] > 0,
            mean=self.clip(self.mean + weights @ steps),
            best=candidates.index_select(0, rows[:1])[0],
        )

    def _follow_wide(self, candidates: Tensor, costs: Tensor) -> None:
        lowest, rows = costs.topk(elite_count(_WIDE_ELITES, len(costs)), largest=False)
        counts = (lowest < costs.max()).to(costs.dtype)
        step = counts @ (candidates[rows] - self.wide_mean) / counts.sum().clamp_min(1)
        self.wide_mean = self.clip(self.wide_mean.add(step, alpha=1 + _MOMENTUM))

    def _learn(self, steps: Tensor) -> None:
        """From steps [n, d], of which those that are zero do not count."""
        directions = steps * self._per_sigma
        directions = directions / directions.norm(dim=1, keepdim=True).clamp_min_(1e-15)
        blocks = directions.view(len(steps), self.search.knots, -1)
        total = directions.square().sum()
        rate = self.learning_rate * total.clamp_max(1)
        across, within = blocks.transpose(0, 1).flatten(1), blocks.flatten(0, 1).T
        self.by_knot, self.by_entry = (
            old.lerp(rows @ rows.T * (len(rows) / total.clamp_min(1)), rate)
            for old, rows in ((self.by_knot, across), (self.by_entry, within))
        )

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        # The covariance stays, since the first knot is always the one that acts soonest.
        self.best, self.wide_mean = (
            self.moved(p, matrix, offset) for p in (self.best, self.wide_mean)
        )
