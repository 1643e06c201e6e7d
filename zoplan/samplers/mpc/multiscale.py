"""Candidates of many sizes in one batch, so that the noise needs no tuning and cannot collapse."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_number
from zoplan.resources import check_memory
from zoplan.samplers.base import Sampler
from zoplan.samplers.compiled.calls import addresses
from zoplan.samplers.compiled.loops import MOST_COMPARISONS
from zoplan.samplers.compiled.multiscale_draw import draw, draw_work, prepare
from zoplan.samplers.compiled.multiscale_update import update, update_work
from zoplan.samplers.compiled.shifts import move, move_covariance
from zoplan.samplers.ranking import elite_count, made_finite
from zoplan.samplers.scales import BANDS, FIXED_SHARE, FLOORS, MOMENTUM, SHARE_RATE, SHORTEST

_WIDE_SHARE = 0.25  # this part of the fixed share is wide
_FIRST_BAND = 2  # this band is favoured at the start
_LEAST_ELITES = 4
_WIDE_ELITES = 0.01  # the share of the population that moves the wide mean
_FRESH = 0.1  # a shift mixes this share of the identity into the full covariance
_MOST_FOR_FULL = 256  # in more dimensions, a full covariance takes too long to factor and to learn
_LARGEST = torch.finfo(torch.float32).max
_KEPT = 3  # the last candidates are the wide mean, the best point so far, and the mean


@dataclass(kw_only=True, eq=False)
class MultiScale(Sampler):
    """Searches widely and refines at once. It is a planner's default.

    Wide candidates have the full sigma, and a mean of their own that follows their best, as in CEM.
    The others lie about `mean`, with sizes from sigma down to `finest` times that, and more of them
    have the sizes that have lately succeeded. Their covariance is learnt from the directions of the
    best steps. For half of them it is a full one. For the rest it is the Kronecker product of one
    over the knots and one within a knot, which is quicker to learn.

    There are always wide candidates, so `exploration` has no effect.

    Attributes:
        finest: The least size, as a share of sigma.
        elite_fraction: The share of the population that moves the mean. Each elite is weighted by
            how much it improves on the best candidate that is not an elite.
        learning_rate: The learning rate of the covariances.
    """

    finest: float = 1e-4
    elite_fraction: float = 0.02
    learning_rate: float = 0.1
    _full_count = 0  # for pickles of earlier releases

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("finest", self.finest, 0, 1)
        check_number("elite_fraction", self.elite_fraction, 0, 1, "(]")
        check_number("learning_rate", self.learning_rate, 0, 1, "[)")

    def default_population(self, size: int) -> int:
        return max(128, 8 * size)

    def _start(self) -> None:
        search = self.search
        like = self.mean
        count = self.search.population
        sides = [search.knots, len(like) // search.knots]
        sides += [len(like)] * (search.knots > 1 and len(like) <= _MOST_FOR_FULL)
        check_memory(
            8 * max(sides) ** 2 * like.element_size(),
            f"A covariance in {max(sides):,} dimensions",
            "Use a sampler with a diagonal one.",
        )
        bands, *self._identities = (
            torch.eye(side, dtype=like.dtype, device=like.device) for side in (BANDS, *sides)
        )
        self._widest = bands[0]
        order = torch.arange(count, dtype=like.dtype, device=like.device)
        self._even = (1 - bands[0]) * (1 - _WIDE_SHARE) / (BANDS - 1) + bands[0] * _WIDE_SHARE
        # A population that is too small for the kept points draws all of its candidates.
        self._drawn_count = count - _KEPT if count >= 4 * _KEPT else count
        # The candidates with the full covariance come first, and take every other size.
        self._full_count = self._drawn_count // 2 if len(sides) > 2 else 0
        is_full, rest = order < self._full_count, order - self._full_count
        ranks = torch.where(is_full, 2 * order + 1, 2 * rest) if self._full_count else order
        self._quantiles = (ranks.where(order < self._drawn_count, order) + 0.5) / self._drawn_count
        self._is_drawn = order < self._drawn_count
        self._per_sigma = search.sigma.reciprocal().nan_to_num_(posinf=0.0)
        self.best = self.mean
        self.wide_mean = self.mean
        self.covariances = [identity.clone() for identity in self._identities]
        self.shares = self._even.lerp(bands[_FIRST_BAND], 0.5)
        self.bands = self._sizes()[0]
        if self._may_compile(MultiScale, "_sample", "_sizes", "_update", "_follow_wide", "_learn"):
            self._start_compiled(sides)

    def _ranked(self) -> int:
        """Return the number of the elites, with the best candidate that is not one."""
        count = self.search.population
        return min(max(_LEAST_ELITES, elite_count(self.elite_fraction, count)) + 1, count)

    def _sizes(self) -> tuple[Tensor, Tensor]:
        """Return each candidate's band and size, [population]. Similar sizes are neighbours."""
        shares = self.shares.lerp(self._even, FIXED_SHARE)
        ends = shares.cumsum(0)
        bands = torch.searchsorted(ends, self._quantiles).clamp_max_(BANDS - 1)
        depth = (bands - (ends[bands] - self._quantiles) / shares[bands]).clamp_min_(0)
        return bands, depth.mul_(math.log(self.finest) / (BANDS - 1)).exp_()

    def _sample(self) -> Tensor:
        search = self.search
        self.bands, sizes = self._sizes()
        by_knot, by_entry, *full = (
            torch.linalg.cholesky_ex(covariance.add(identity, alpha=floor))[0]
            for covariance, identity, floor in zip(
                self.covariances, self._identities, FLOORS, strict=False
            )
        )
        noise = self.noise(len(self.mean), search.population)
        within = by_entry @ noise.reshape(search.knots, -1, search.population)
        steps = (by_knot @ within.flatten(1)).view(noise.shape)
        for factor in full:
            steps[:, : self._full_count] = factor @ noise[:, : self._full_count]
        # The larger a step, the less the recent past says about its direction.
        steps.lerp_(noise, sizes).mul_(sizes)
        centres = torch.where(self.bands > 0, self.mean[:, None], self.wide_mean[:, None])
        points = centres.addcmul_(steps, search.sigma[:, None]).T
        if self._drawn_count < search.population:
            points[-_KEPT:] = torch.stack([self.wide_mean, self.best, self.mean])
        return points

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        costs = made_finite(costs)
        is_wide = self.bands == 0
        worst = costs.max()
        self._follow_wide(candidates, costs.where(is_wide, worst), worst)
        lowest, rows = costs.topk(self._ranked(), largest=False)
        gains = lowest[-1] / 2 - lowest / 2
        weights = (gains / gains[0]).nan_to_num_(0.0)
        weights /= weights.sum().clamp_min(1)
        steps = candidates[rows] - self.mean
        from_wide = (rows == self._drawn_count) | is_wide[rows]
        is_fine = self._is_drawn[rows] & ~from_wide
        # Where all cost the same, only a wide candidate can find anything.
        earned = self._widest * (lowest[0] == worst)
        earned.index_add_(0, self.bands[rows] * is_fine, weights * (is_fine | from_wide))
        shares = self.shares.add(earned, alpha=SHARE_RATE)
        self.shares = shares / shares.sum()
        self._learn(steps * (is_fine & (gains > 0))[:, None])
        mean = self.clip(self.mean + weights @ steps)
        best = candidates.index_select(0, rows[:1])
        self.adopt(gains[0] > 0, mean=mean, best=best[0])

    def _follow_wide(self, candidates: Tensor, costs: Tensor, worst: Tensor) -> None:
        """Move the wide mean towards the best wide candidates, with momentum."""
        lowest, rows = costs.topk(elite_count(_WIDE_ELITES, len(costs)), largest=False)
        counts = lowest.lt_(worst)
        step = counts @ (candidates[rows] - self.wide_mean) / counts.sum().clamp_min(1)
        self.wide_mean = self.clip(self.wide_mean.add(step, alpha=1 + MOMENTUM))

    def _learn(self, steps: Tensor) -> None:
        """Update the covariances from the directions of steps [n, d]. Zero steps are ignored."""
        directions = steps * self._per_sigma
        directions /= directions.norm(dim=1, keepdim=True).clamp_min_(SHORTEST)
        blocks = directions.view(len(steps), self.search.knots, -1)
        count = directions.square().sum()
        rate = self.learning_rate * count.clamp_max(1)
        share = 1 / count.clamp_min(1)
        samples = (blocks.transpose(0, 1).flatten(1), blocks.flatten(0, 1).T, directions.T)
        self.covariances = [
            old.lerp(rows @ rows.T * (len(rows) * share), rate)
            for old, rows in zip(self.covariances, samples, strict=False)
        ]

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        self.best = self.moved(self.best, matrix, offset)
        self.wide_mean = self.moved(self.wide_mean, matrix, offset)
        # The Kronecker factors stay, since the first knot is always the one that acts soonest.
        if matrix is None or len(self.covariances) < 3:
            return
        size = len(self.mean)
        given = self._has_compiled_draw and addresses(
            (self.covariances[2], matrix), [(size, size)] * 2
        )
        if given and size == self._shape[0]:
            move_covariance()(self._work.data_ptr(), size, *given, _FRESH)
        else:
            moved = matrix @ self.covariances[2] @ matrix.T
            moved *= len(moved) / moved.trace().clamp_min(1e-15)
            self.covariances = [*self.covariances[:2], moved.lerp_(self._identities[2], _FRESH)]

    def _start_compiled(self, sides: list[int]) -> None:
        for routine in (prepare, draw, update, move, move_covariance):
            routine()  # a control loop must not wait for the compiler
        size, count = self._shape
        knots, width, full = [*sides, 0][:3]
        self._counts = (knots, width, full, count)
        self._shapes = (*[(size,)] * 3, (BANDS,), *((side, side) for side in sides))
        self._elites = (self._ranked(), elite_count(_WIDE_ELITES, count))
        entries = max(draw_work(*self._counts), update_work(size, count, *self._elites), full**2)
        self._work = self.mean.new_empty(entries)
        self._has_compiled_draw = True
        self._has_compiled_update = max(self._elites) * count <= MOST_COMPARISONS

    def _state(self) -> tuple[Tensor, ...]:
        return (self.mean, self.wide_mean, self.best, self.shares, *self.covariances)

    def _draw_compiled(self, columns: int, first: int, first_stride: int) -> bool:
        if (state := addresses(self._state(), self._shapes)) is None:
            return False
        search = self._search
        mean, wide_mean, best, shares, *covariances = [*state, 0][:7]
        work, noise = self._work, self.noise(*self._shape)
        self.bands = work.new_empty(search.population, dtype=torch.int64)
        common = (work.data_ptr(), *self._counts)
        prepare()(
            *(*common, self.bands.data_ptr(), shares, self._even.data_ptr(), *covariances),
            *(self._quantiles.data_ptr(), math.log(self.finest) / (BANDS - 1)),
        )
        draw()(
            *(*common, columns, first, first_stride, noise.data_ptr(), noise.stride(0)),
            *(self._full_count, self._drawn_count),
            *(mean, wide_mean, best, *map(Tensor.data_ptr, (search.sigma, *search.bounds))),
        )
        return True

    def _update_compiled(self, candidates: int, stride: int, entry_stride: int, costs: int) -> bool:
        state, bands = addresses(self._state(), self._shapes), self.bands.contiguous()
        has_bands = bands.dtype is torch.int64 and bands.is_cpu and bands.shape == self._shape[1:]
        if state is None or not has_bands:
            return False
        work, new = self._work, [self.mean.new_empty(self._shape[0]) for _ in range(3)]
        update()(
            *(work.data_ptr(), *self._counts, self._drawn_count, *self._elites),
            *(candidates, stride, entry_stride, costs),
            *map(Tensor.data_ptr, (bands, self._per_sigma, *self._search.bounds)),
            *[*state, 0][:7],
            *map(Tensor.data_ptr, new),
            *(self.learning_rate, _LARGEST, math.inf),
        )
        self.mean, self.wide_mean, self.best = new
        return True
