"""Ranks, weights and normalisations of costs that are finite or plus infinity."""

import torch
from torch import Tensor


def is_informative(costs: Tensor) -> Tensor:
    """Return whether some candidate beat another, as a tensor so that a GPU need not wait."""
    return costs.min() < costs.max()


def elite_count(fraction: float, population: int) -> int:
    """Return the number of elites: `fraction` of the population, but at least two."""
    return min(population, max(2, int(fraction * population + 0.49)))


def log_weights(count: int, top: float, like: Tensor) -> Tensor:
    """Return `log(top) - log(rank)` for the ranks 1 to `count`."""
    return (top / torch.arange(1, count + 1, dtype=like.dtype, device=like.device)).log()


def sort(costs: Tensor) -> tuple[Tensor, Tensor]:
    """Sort the costs stably along the last axis, and return them with their original indices."""
    if not costs.is_cpu:
        return costs.sort(stable=True)
    # NumPy takes a third of torch's time.
    order = torch.from_numpy(costs.numpy().argsort(kind="stable"))
    return costs.gather(-1, order), order


def by_rank(costs: Tensor, table: Tensor) -> Tensor:
    """Return each candidate's entry of `table`, which is ordered from the best rank to the worst.

    Candidates that tie for last place get the mean of their entries.
    """
    ranked, order = sort(costs)
    is_last = ranked.clone().eq_(ranked[-1])
    shared = table.lerp(table.dot(is_last).div_(is_last.sum()), is_last)
    return is_last.scatter_(0, order, shared)


def made_finite(costs: Tensor) -> Tensor:
    """Return the costs with finite values for the failed candidates.

    Those lie as far above the worst finite cost as that lies above the best.
    """
    best = costs.min()
    worst = costs.nan_to_num(posinf=torch.finfo(costs.dtype).min).max()
    gap = torch.where(worst > best, worst - best, 1 + best.abs())
    return costs.minimum(worst + gap).nan_to_num()


def standardised(costs: Tensor) -> Tensor:
    """Scale finite costs to mean zero and deviation one, or to all zeros if they are equal.

    They are scaled down first, so that their squares cannot overflow.
    """
    excess = costs / 2 - costs.min() / 2
    excess = excess / excess.max()
    deviation, mean = torch.std_mean(excess, correction=0)
    return ((excess - mean) / deviation).nan_to_num_(0.0)
