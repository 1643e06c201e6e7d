"""What samplers make of costs that are finite or plus infinity."""

import torch
from torch import Tensor


def is_informative(costs: Tensor) -> Tensor:
    """Whether some candidate beat another. A tensor, so that a GPU need not wait for the host."""
    lowest, highest = torch.aminmax(costs)
    return lowest < highest


def elite_count(fraction: float, population: int) -> int:
    """That share of the population, but two at least."""
    return min(population, max(2, int(fraction * population + 0.49)))


def log_weights(count: int, top: float, like: Tensor) -> Tensor:
    """`log(top) - log(rank)` for the ranks 1 to `count`."""
    return (top / torch.arange(1, count + 1, dtype=like.dtype, device=like.device)).log()


def by_rank(costs: Tensor, table: Tensor) -> Tensor:
    """Each candidate's entry of `table`, which has the best first. Ties for last share theirs."""
    ranked, order = costs.sort(stable=True)
    is_last = (ranked == ranked[-1]).to(table.dtype)
    shared = table.lerp(table @ is_last / is_last.sum(), is_last)
    return torch.empty_like(shared).scatter_(0, order, shared)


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
