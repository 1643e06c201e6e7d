"""The update that CEM and MPPI share: the Bayesian learning rule for a diagonal Gaussian.

It follows equations 12 and 13 of Sanokowski, Sun and Khadiv, "A Novel Family of Zero-Order
Optimization Algorithms derived by the Bayesian Learning Rule".

The variance does not follow equation 11, which can go negative. Without a prior, the temperature
must be under (1 + momentum) / 2, since the printed bound is too loose.
"""

import abc
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_integer, check_number, settle_choice
from zoplan.samplers.base import Sampler
from zoplan.samplers.compiled import gaussian, shifts
from zoplan.samplers.compiled.calls import addresses
from zoplan.samplers.covariance import NARROWEST, WIDEST, WIDEST_AT_SHIFT


@dataclass(kw_only=True, eq=False)
class WeightedGaussian(Sampler):
    """Refits a diagonal Gaussian to weighted candidates.

    Attributes:
        momentum: Above zero the mean overshoots the weighted mean, and below zero it lags.
        temperature: A reward for entropy, which widens the Gaussian.
        anneal: Over this many updates the temperature falls linearly to zero. Each tick starts it
            again. With 0 it stays constant.
        prior_std: The spread of a Gaussian prior, or infinity for none.
        prior_mean: The prior's centre. By default it is the search's initial mean.
        centre: The variance is measured about the "weighted" mean of the candidates, or as in the
            paper about the "updated" mean, which can diverge for a momentum above about 0.5.
        finest: Below 1, the variance is not learnt. Instead the candidates' sizes range from sigma
            down to this share of it, uniformly on a log scale. That is no part of the paper.
        mean_smoothing, variance_smoothing: The shares of the old mean and variance that are kept
            after an update. The paper compares its momentum with this usual moving average.
    """

    momentum: float = 0.0
    temperature: float = 0.0
    anneal: int = 0
    prior_std: float = math.inf
    prior_mean: float | None = None
    centre: str = "weighted"
    finest: float = 1.0
    mean_smoothing: float = 0.0
    variance_smoothing: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("momentum", self.momentum, -1, 1)
        check_number("prior_std", self.prior_std, 0, math.inf, "(]")
        if self.prior_std == math.inf:
            name = "temperature, without a prior and at this momentum,"
            check_number(name, self.temperature, 0, (1 + self.momentum) / 2, "[)")
        check_number("temperature", self.temperature, 0, math.inf, "[)")
        if self.prior_mean is not None:
            check_number("prior_mean", self.prior_mean)
        check_number("finest", self.finest, 0, 1, "(]")
        check_number("mean_smoothing", self.mean_smoothing, 0, 1, "[)")
        check_number("variance_smoothing", self.variance_smoothing, 0, 1, "[)")
        check_integer("anneal", self.anneal, 0)
        settle_choice(self, "centre", "centre", ("weighted", "updated"))

    def default_population(self, size: int) -> int:
        return max(200, 40 * size)

    def covariance(self) -> Tensor:
        return self.variance.diag()

    @abc.abstractmethod
    def _weigh(self, candidates: Tensor, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return some candidates [K, d], weights [K] that sum to one, and whether to use them."""

    def _start(self) -> None:
        search = self.search
        unit = search.sigma**2
        self._search_range = (NARROWEST**2 * unit, WIDEST**2 * unit)
        self._tick_range = (self.exploration**2 * unit, WIDEST_AT_SHIFT**2 * unit)
        given = unit if search.covariance is None else search.covariance.diagonal()
        self.variance = given.clamp(*self._search_range)
        self._prior_centre = self.mean if self.prior_mean is None else self.prior_mean
        self.updates = 0
        if self.finest == 1 and self._may_compile(WeightedGaussian, "_sample", "around_mean"):
            for routine in (gaussian.draw, shifts.move):
                routine()  # a control loop must not wait for the compiler
            self._has_compiled_draw = True

    def _draw_compiled(self, columns: int, first: int, first_stride: int) -> bool:
        size, count = self._shape
        state = addresses((self.mean, self.variance), ((size,), (size,)))
        if state is None:
            return False
        noise, (low, high) = self.noise(size, count), self._search.bounds
        given = (first, first_stride, noise.data_ptr(), noise.stride(0))
        gaussian.draw()(columns, size, count, *given, *state, low.data_ptr(), high.data_ptr())
        return True

    def _sample(self) -> Tensor:
        points = self.around_mean(self.variance.sqrt())
        if self.finest < 1:
            depths = torch.linspace(0, 1, len(points), dtype=points.dtype, device=points.device)
            points.sub_(self.mean).mul_(self.finest ** depths[:, None]).add_(self.mean)
        return points

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        points, weights, is_usable = self._weigh(candidates, costs)
        # Working with steps keeps a frozen dimension exactly where it is.
        steps = points - self.mean
        weighted = weights @ steps
        mean = self._new_mean(weighted)
        steps -= weighted if self.centre == "weighted" else mean - self.mean
        variance = self._new_variance(weights @ steps.mul_(steps)).clamp_(*self._search_range)
        if self.finest != 1:
            variance = self.variance
        if self.mean_smoothing or self.variance_smoothing:
            mean = mean.lerp(self.mean, self.mean_smoothing)
            variance = variance.lerp(self.variance, self.variance_smoothing)
        self.adopt(is_usable, mean=self.clip(mean), variance=variance)
        self.updates += 1

    def _new_mean(self, weighted: Tensor) -> Tensor:
        """Return the new mean by equation 12, given the weighted mean of the steps."""
        if self.prior_std == math.inf:
            return self.mean.add(weighted, alpha=1 / (1 - self.momentum))
        pull = self.variance / self.prior_std**2
        step = (weighted + pull * (self._prior_centre - self.mean)) / (1 + pull - self.momentum)
        return self.mean + step

    def _new_variance(self, scatter: Tensor) -> Tensor:
        """Return the new variance by equation 13.

        It is the positive root of `v^2 / prior_std^2 + slope v = target`.
        """
        cooled = max(0.0, 1 - self.updates / self.anneal) if self.anneal else 1.0
        slope = 1 + self.momentum - 2 * self.temperature * cooled
        if self.prior_std == math.inf and self.momentum >= 0 and not self.temperature:
            return self.variance.lerp(scatter, 1 / slope)  # the same, in one operation
        target = torch.add(scatter, self.variance, alpha=self.momentum)
        if self.momentum < 0:  # the target can then be negative
            target = torch.maximum(target, 0.1 * (1 + self.momentum) * self.variance)
        if self.prior_std == math.inf:
            return target / slope
        root = (slope**2 + 4 * target / self.prior_std**2).sqrt()
        return 2 * target / (slope + root) if slope > 0 else (root - slope) * self.prior_std**2 / 2

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        variance = self._moved_compiled(self.variance, matrix, None, self._tick_range, True)
        if variance is None:
            variance = self.variance if matrix is None else matrix.square() @ self.variance
            variance = variance.clamp(*self._tick_range)
        self.variance = variance
        self.updates = 0
