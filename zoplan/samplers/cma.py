"""CMA-ES with active weights, for any number of independent searches in one batch.

The equations are those of Algorithm 2 in Braun, Lange and Toussaint, "Stein Variational Evolution
Strategies". A Cholesky factor stands in for the covariance's square root, at a tenth of the cost.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_flag, check_optional
from zoplan.samplers.base import Sampler
from zoplan.samplers.cma_rates import cma_rates
from zoplan.samplers.covariance import NARROWEST, WIDEST, Diagonal, Full, longest_step
from zoplan.samplers.ranking import elite_count


@dataclass(kw_only=True, eq=False)
class CMAES(Sampler):
    """Adapts a Gaussian's covariance to the best steps, and its size to the path of its mean.

    Attributes:
        elite_fraction: The share that moves the mean: a half, or 0.01 in the loop.
        diagonal: Learn only variances, which takes time and memory in proportion to d.
        active: Also shrink the covariance along the worst steps.
        mean_rate: How far the mean goes towards the elites: 1, or 1.3 in the loop.
    """

    elite_fraction: float | None = None
    diagonal: bool = False
    active: bool = True
    mean_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional("elite_fraction", self.elite_fraction, 0, 0.5, "(]")
        check_flag("diagonal", self.diagonal)
        check_flag("active", self.active)
        check_optional("mean_rate", self.mean_rate, 0, 2, "(]")

    def covariance(self) -> Tensor:
        factor = self._form.colour(self.factor * self.step_size, self.search.identity())[0]
        rows = self.search.outward(factor.T)
        return rows.T @ rows

    def _first_means(self) -> Tensor:
        """One for each search, [P, d]."""
        return self.mean[None]

    def _push(self) -> Tensor | None:
        """A step that is added to each mean's own, [P, d]."""
        return None

    def _start(self) -> None:
        search, self.means = self.search, self._first_means()
        count = len(self.means)
        search.require_population(4 * count, f"{type(self).__name__} with {count} Gaussians")
        self._each = each = search.population // count
        elites = min(each // 2, elite_count(self.choose(self.elite_fraction, 0.5, 0.01), each))
        self._rates = cma_rates(search.size, each, elites, self.diagonal, self.active, self.mean)
        self._first_rows = each * torch.arange(count, device=self.mean.device)[:, None]
        self._mean_rate = self.choose(self.mean_rate, 1.0, 1.3)
        self._form = Diagonal(search) if self.diagonal else Full(search)
        self.size_path = self.mean.new_zeros(count, search.size, 1)
        self.shape_path = torch.zeros_like(self.size_path)
        self.generation = 0
        self.shape: Tensor
        self.factor: Tensor
        self.step_size: Tensor
        vars(self).update(self._split(self._form.initial.repeat(count, 1, 1)))

    def _split(self, covariance: Tensor, size: Tensor | float = 1.0) -> dict[str, Tensor]:
        """Keep the shape's mean variance at one, or it and the step size would drift apart."""
        variance = self._form.mean_variance(covariance)
        shape, step_size = covariance / variance, variance.sqrt_().mul_(size)
        step_size = step_size.clamp_(NARROWEST, WIDEST)
        return {"shape": shape, "factor": self._form.factor(shape), "step_size": step_size}

    def _sample(self) -> Tensor:
        search, count = self.search, self.means.shape[0]
        noise = self.noise(search.size, count * self._each).unflatten(1, (count, -1))
        steps = self._form.colour(self.factor * self.step_size, noise.transpose(0, 1))
        points = search.outward(steps.mT).add_(self.means[:, None]).mT
        # Rows that do not divide among the searches try their means.
        spare = self.means[: search.population - count * self._each].T
        points = torch.cat([*points, spare], dim=1).T if count > 1 else points[0].T
        if search.in_loop:  # where the best candidate is executed, and the mean is often best
            points[: count * self._each : self._each] = self.means
        return points

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        rates, form, search, count = self._rates, self._form, self.search, self.means.shape[0]
        ranked, order = costs[: count * self._each].view(count, -1).sort(stable=True)
        rows = order.index_select(1, rates.ranks).add_(self._first_rows)
        points = candidates.T.index_select(1, rows.view(-1)).unflatten(1, (count, -1))
        steps = search.inward(points.permute(1, 2, 0) - self.means[:, None]).mT / self.step_size
        # An elite that ties with the worst candidate, as a failed one does, has earned nothing.
        earned = (ranked[:, : len(rates.positive)] < ranked[:, -1:])[:, None]
        learnt = earned[..., :1]
        positive = rates.positive * earned
        positive = (positive / positive.sum(-1, keepdim=True)).nan_to_num_(0.0)
        lengths = form.whiten(self.factor, steps).square_().sum(1, keepdim=True).clamp_min_(1e-12)
        good, bad = lengths.split([len(rates.positive), len(rates.negative)], dim=-1)
        shrink = (longest_step(search.size) ** 2 / good).clamp_max_(1)
        step = steps[..., : len(rates.positive)] @ (positive * shrink.sqrt()).mT
        if (push := self._push()) is not None:
            step += search.inward(push)[..., None] / self.step_size
        means = self.means + search.outward((step * self.step_size)[..., 0]) * self._mean_rate

        size_path = self.size_path * (1 - rates.size_path)
        size_path.add_(form.whiten(self.factor, step), alpha=rates.gain(rates.size_path))
        length = torch.linalg.vector_norm(size_path, dim=1, keepdim=True) / rates.expected_length
        self.generation += 1
        filled = math.sqrt(1 - (1 - rates.size_path) ** (2 * self.generation))
        is_steady = (length < filled * (1.4 + 2 / (search.size + 1))).to(length.dtype)
        shape_path = self.shape_path * (1 - rates.shape_path)
        shape_path.addcmul_(step, is_steady, value=rates.gain(rates.shape_path))

        lost = rates.rank_one * rates.shape_path * (2 - rates.shape_path)
        weights = torch.cat([positive * shrink, rates.negative * learnt * search.size / bad], -1)
        shape = form.scatter(steps, weights).mul_(rates.rank_many)
        shape += form.scatter(shape_path, learnt * shape_path.new_full((), rates.rank_one))
        shape.addcmul_(self.shape, 1 + learnt * (lost * (1 - is_steady) - rates.forgetting))
        change = ((length - 1) * learnt).mul_(rates.size_path / rates.damping).clamp_max_(1).exp_()
        state = self._split(shape, self.step_size * change)
        state["shape_path"] = shape_path * form.mean_variance(shape).rsqrt_()
        is_sound = learnt.any() & state["factor"].sum().isfinite()
        self.adopt(is_sound, means=self.clip(means), size_path=size_path, **state)
        self.mean = self.means[0]

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        self.means, matrix = self.moved(self.means, matrix, offset), self.search.unit_map(matrix)
        covariance = self.shape * self.step_size.square()
        vars(self).update(self._split(self._form.refreshed(covariance, matrix, self.exploration)))
        self.shape_path = torch.zeros_like(self.shape_path)
