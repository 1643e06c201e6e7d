"""What samplers make of costs that are finite or plus infinity."""

import torch
from torch import Tensor


def is_informative(costs: Tensor) -> Tensor:
    """Whether some candidate beat another. A tensor, so that a GPU need not wait for the host."""
    return costs.min() < costs.max()


def elite_count(fraction: float, population: int) -> int:
    """That share of the population, but two at least."""
    return min(population, max(2, int(fraction * population + 0.49)))


def log_weights(count: int, top: float, like: Tensor) -> Tensor:
    """`log(top) - log(rank)` for the ranks 1 to `count`."""
    return (top / torch.arange(1, count + 1, dtype=like.dtype, device=like.device)).log()


def sort(costs: Tensor) -> tuple[Tensor, Tensor]:
    """The costs in rising order along the last axis, and where each came from. It is stable."""
    if not costs.is_cpu:
        return costs.sort(stable=True)
    # NumPy takes a third of torch's time.
    order = torch.from_numpy(costs.numpy().argsort(kind="stable"))
    return costs.gather(-1, order), order


def by_rank(costs: Tensor, table: Tensor) -> Tensor:
    """Each candidate's entry of `table`, which has the best first. Ties for last share theirs."""
    ranked, order = sort(costs)
    is_last = ranked.clone().eq_(ranked[-1])
    shared = table.lerp(table.dot(is_last).div_(is_last.sum()), is_last)
    return is_last.scatter_(0, order, shared)


def made_finite(costs: Tensor) -> Tensor:
    """Failed candidates get a cost as far above the worst other as that is above the best."""
    best, worst = costs.min(), costs.nan_to_num(posinf=torch.finfo(costs.dtype).min).max()
    gap = torch.where(worst > best, worst - best, 1 + best.abs())
    return costs.minimum(worst + gap).nan_to_num()


def standardised(costs: Tensor) -> Tensor:
    """Finite costs with mean zero and deviation one, or all zero. Their squares cannot overflow."""
    excess = costs / 2 - costs.min() / 2
    excess = excess / excess.max()
    deviation, mean = torch.std_mean(excess, correction=0)
    return ((excess - mean) / deviation).nan_to_num_(0.0)
