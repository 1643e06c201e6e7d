"""CAS-MORE, from Hüttenrauch and Neumann, "Robust Black-Box Optimization for Stochastic Search".

It minimises, and whitens by QR, since the covariance's factor would square the condition number.
In the loop older values are stale, and the fit must suit the tick. So there it fits only the tick's
own samples, with four per parameter and at most 150 parameters unless `surrogate` is given, and it
does not adapt its step size.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zoplan.errors import check_integer, check_number, check_optional, settle_choice
from zoplan.resources import check_memory
from zoplan.samplers.evolution import surrogate
from zoplan.samplers.evolution.factored import FactoredGaussian
from zoplan.samplers.evolution.trust_regions import mean_step, variance_ratios
from zoplan.samplers.ranking import elite_count, is_informative, made_finite, standardised

# A surrogate needs SUPPORT samples per parameter. More than FEATURES parameters take too long.
_OFFLINE_SUPPORT = 1.1
_OFFLINE_FEATURES = 2000
_LOOP_SUPPORT = 4.0
_LOOP_FEATURES = 150
_DESIRED_ANGLE = 3 * math.pi / 8


@dataclass(kw_only=True, eq=False)
class CASMORE(FactoredGaussian):
    """Fits a quadratic model to the costs, and follows it within two trust regions.

    Attributes:
        mean_bound: The KL divergence that the mean's step may have: 0.5, or 4 in the loop.
        covariance_bound: The same for the covariance: `1.5 / (10 + d^1.5)`, or 0.1 in the loop.
        size_rate: How strongly the path of the mean changes the entropy. Zero switches it off.
        surrogate: The richest model, "linear", "diagonal" or "full". Simpler ones serve until
            there are enough samples. By default the richest that can be fitted in good time.
        normalisation: How the costs are scaled: "robust" to outliers, or "standard" as in the loop.
        elite_fraction: Below 1, all but this share of the samples get the same cost, since a
            robot's bad plans differ far more than its good ones and would decide the fit. The
            model is then linear, and the normalisation standard.
        queue: How many samples are kept for fitting. A `shift` discards them all.
        entropy_loss: Offline, each update loses exactly this many nats, and `size_rate` has no
            effect. That is CA-MORE, the paper's baseline with a fixed schedule.
    """

    mean_bound: float | None = None
    covariance_bound: float | None = None
    size_rate: float = 1.0
    surrogate: str | None = None
    normalisation: str | None = None
    queue: int | None = None
    entropy_loss: float | None = None
    elite_fraction: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional("mean_bound", self.mean_bound, 0)
        check_optional("covariance_bound", self.covariance_bound, 0)
        check_number("size_rate", self.size_rate, 0, ends="[)")
        check_optional("entropy_loss", self.entropy_loss, 0, 1, "[]")
        check_number("elite_fraction", self.elite_fraction, 0, 1, "(]")
        if self.surrogate is not None:
            settle_choice(self, "surrogate", "surrogate", surrogate.SURROGATES)
        if self.elite_fraction < 1 and self.surrogate not in (None, "linear"):
            raise ValueError('surrogate must be "linear" with an elite_fraction below 1.')
        if self.normalisation is not None:
            settle_choice(self, "normalisation", "normalisation", ("robust", "standard"))
        if self.queue is not None:
            check_integer("queue", self.queue, 3)

    def _start(self) -> None:
        super()._start()
        size = self.search.size
        counts = {kind: surrogate.feature_count(kind, size) for kind in surrogate.SURROGATES}
        affordable = self.choose(None, _OFFLINE_FEATURES, _LOOP_FEATURES)
        richest = "linear" if self.elite_fraction < 1 else self.surrogate
        most = counts[richest] if richest else max(affordable, counts["linear"])
        counts = {kind: count for kind, count in counts.items() if count <= most}
        usual = max(math.ceil(1.5 * max(counts.values())), 8 * (size + 1))
        self._queue = max(self.queue or usual, self.search.population)
        support = self.choose(None, _OFFLINE_SUPPORT, _LOOP_SUPPORT)
        self._needs = {kind: support * count for kind, count in counts.items()}
        # Few fresh samples still give a direction: the ridge finds the smallest model that fits.
        self._needs["linear"] = self.choose(None, self._needs["linear"], 2)
        self._needs = {kind: need for kind, need in self._needs.items() if need <= self._queue}
        if not self._needs:
            raise ValueError(f"queue must be at least {math.ceil(support * (1 + size))} here.")
        check_memory(
            4 * self._queue * max(counts.values()) * self.mean.element_size(),
            f"Fitting a model to {self._queue:,} samples in {size:,} dimensions",
            "Use a simpler surrogate.",
        )
        self._mean_bound = self.choose(self.mean_bound, 0.5, 4.0)
        self._covariance_bound = self.choose(self.covariance_bound, 1.5 / (10 + size**1.5), 0.1)
        normalisation = self.choose(self.normalisation, "robust", "standard")
        is_robust = normalisation == "robust" and self.elite_fraction == 1
        self._normalise = surrogate.robustly_standardised if is_robust else standardised
        self._forget()

    def _forget(self) -> None:
        self.points: Tensor | None = None
        self.costs: Tensor | None = None
        self.path: Tensor | None = None
        self.desired_length = 0.0

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        if not is_informative(costs):
            return
        points = candidates.T
        if self.points is not None and self.costs is not None:
            points = torch.cat([self.points, points], dim=1)[:, -self._queue :]
            costs = torch.cat([self.costs, costs])[-self._queue :]
        self.points = points
        self.costs = costs
        kinds = [kind for kind, need in self._needs.items() if need <= len(costs)]
        if not kinds:
            return
        elites = elite_count(self.elite_fraction, len(costs))
        if elites < len(costs):
            costs = costs.clamp_max(costs.kthvalue(elites + 1).values)
        targets = self._normalise(costs if costs.max() < math.inf else made_finite(costs))
        steps = self.search.inward(points.T - self.mean).T
        gradient, hessian = surrogate.fit(kinds[-1], steps, targets)
        if not (hessian.sum() + gradient.sum()).isfinite():
            return
        curvatures = hessian[0]
        axes = self._form.identity
        if kinds[-1] != "linear":
            curvatures, axes = torch.linalg.eigh(self.factor.T @ hessian @ self.factor)
        model = torch.stack([gradient @ self.factor @ axes, curvatures]).cpu().numpy().astype(float)
        ratios = variance_ratios(model[1], self._covariance_bound)
        step, scales = self.mean.new_tensor(
            np.array([mean_step(model[0], model[1], self._mean_bound), np.sqrt(ratios)])
        )
        step = axes @ step
        if len(kinds) == len(self._needs) and not self.search.in_loop:
            if self.entropy_loss is None:
                scales = scales * self._adapt_size(step)
            else:
                scales = scales * (-self.entropy_loss / len(scales) - scales.log().mean()).exp()
        self.advance(scales[0] > 0, step, (axes * scales) @ axes.T)

    def _adapt_size(self, step: Tensor) -> float:
        """Return the factor on the step size, from the length of the mean's evolution path."""
        size = self.search.size
        rate = 1 / (2 + size**0.75)
        gain = math.sqrt(rate * (2 - rate))
        path = step * (gain / math.sqrt(2 * self._mean_bound))
        self.path = path if self.path is None else path.add(self.path, alpha=1 - rate)
        kept = (1 - rate) * self.desired_length
        self.desired_length = math.sqrt(
            kept**2 + gain**2 + 2 * kept * gain * math.cos(_DESIRED_ANGLE)
        )
        lost_entropy = self.size_rate * (1 - float(self.path.norm()) / self.desired_length)
        # A linear model keeps asking for a step that a bound cancels, which would widen the search
        # without end.
        wanted = self.mean + self.search.outward(self.factor @ step)
        is_blocked = len(self._needs) == 1 and not torch.equal(wanted, self.clip(wanted))
        least = 0.0 if is_blocked else -1.0
        return math.exp(-min(1.0, max(least, lost_entropy)) / size)

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        super()._shift(matrix, offset)
        self._forget()
