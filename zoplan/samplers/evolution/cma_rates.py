"""The constants of CMA-ES, which follow from the dimension and the population."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.samplers.ranking import log_weights


@dataclass(frozen=True)
class Rates:
    """The weights of the best and the worst candidates, their `ranks`, and the learning rates."""

    positive: Tensor
    negative: Tensor
    ranks: Tensor
    effective: float
    size_path: float
    damping: float
    shape_path: float
    rank_one: float
    rank_many: float
    forgetting: float
    expected_length: float

    def gain(self, rate: float) -> float:
        """Return the weight of a step in an evolution path that random steps give unit variance."""
        return math.sqrt(rate * (2 - rate) * self.effective)


def _effective(weights: Tensor) -> float:
    """Return the variance effective selection mass of the weights, mu_eff."""
    return float(weights.sum() ** 2 / weights.square().sum())


def cma_rates(
    size: int, population: int, elites: int, diagonal: bool, active: bool, like: Tensor, pool: int
) -> Rates:
    """Return the weights and the learning rates of CMA-ES.

    With fewer elites than half the population, equally few of the worst get negative weights. The
    learning rates treat the elites as the best of `pool` candidates, which may be the population.
    """
    is_half = elites == population // 2
    table = log_weights(population, (population + 1) / 2, like)
    positive = table[:elites] if is_half else log_weights(elites, elites + 0.5, like)
    negative = table[-elites:]
    pooled = log_weights(elites, (pool + 1) / 2, like)
    mu = _effective(positive if pool == population else pooled)
    faster = (size + 2) / 3 if diagonal else 1.0  # there are fewer entries to learn
    rank_one = min(0.5, faster * 2 / ((size + 1.3) ** 2 + mu))
    rank_many = min(0.999 - rank_one, faster * 2 * (mu - 1.75 + 1 / mu) / ((size + 2) ** 2 + mu))
    against = active * min(
        1 + rank_one / rank_many,
        1 + 2 * _effective(negative) / (mu + 2),
        (1 - rank_one - rank_many) / (size * rank_many),
    )
    size_path = (mu + 2) / (size + mu + 5)
    ranks = torch.arange(population, device=like.device)
    return Rates(
        positive=positive / positive.sum(),
        negative=negative / negative.sum() * -against,
        ranks=torch.cat([ranks[:elites], ranks[-elites:]]),
        effective=mu,
        size_path=size_path,
        damping=1 + 2 * max(0, math.sqrt((mu - 1) / (size + 1)) - 1) + size_path,
        shape_path=(4 + mu / size) / (size + 4 + 2 * mu / size),
        rank_one=rank_one,
        rank_many=rank_many,
        forgetting=rank_one + rank_many * (1 - against),
        expected_length=math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2)),
    )
