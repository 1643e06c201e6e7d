"""The interface of all samplers, and the bookkeeping that they share."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zoplan.errors import check_integer, check_number
from zoplan.resources import check_memory
from zoplan.samplers.noise import noise_table, window

MAX_SEED = 2**63 - 1
_WORTH_A_TABLE = 8192


@dataclass(kw_only=True, eq=False)
class Sampler(abc.ABC):
    """Minimises a cost: `reset` once, then `ask` and `tell` in turns, and `shift` between ticks.

    The dataclass fields are hyper-parameters. `reset` makes everything else.

    Attributes:
        exploration: The least spread after a `shift`, as a fraction of the initial spread.
    """

    exploration: float = 0.5

    def __post_init__(self) -> None:
        check_number("exploration", self.exploration, 0, 1, "(]")

    def reset(
        self,
        mean: Any,
        sigma: Any,
        population: int,
        *,
        seed: int = 0,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        """Start a search, on the device and in the precision of `mean`.

        Args:
            mean: The centre, [d].
            sigma: The standard deviation, one number or [d]. Zero freezes a dimension.
            population: How many candidates each `ask` gives.
            seed: For this sampler's own random generator.
            bounds: The lowest and the highest values of a candidate, numbers or [d].
        """
        mean = torch.as_tensor(mean)
        mean = mean.detach().to(mean.dtype if mean.is_floating_point() else torch.float64)
        if mean.ndim != 1 or not len(mean) or not mean.isfinite().all():
            raise ValueError(f"The mean must be a vector of finite numbers, not {mean}.")
        check_integer("population", population, 1)
        check_integer("seed", seed, 0, MAX_SEED)
        check_memory(
            6 * population * len(mean) * mean.element_size(),
            f"A population of {population:,} in {len(mean):,} dimensions",
            "Use fewer samples.",
        )
        spread = _per_dimension("sigma", sigma, mean)
        if not ((spread >= 0) & spread.isfinite()).all():
            raise ValueError(f"sigma must be finite and not negative, not {sigma}.")
        low, high = (_per_dimension("bounds", b, mean) for b in bounds or (-math.inf, math.inf))
        if not (low <= high).all():
            raise ValueError(f"Each lower bound must be at most its upper bound, not {bounds}.")
        self.low, self.high, self.sigma, self.population = low, high, spread, population
        is_uniform = bool((low == low[0]).all() & (high == high[0]).all())
        # Clamping to two numbers is several times faster than to two vectors.
        self._limits: Any = (float(low[0]), float(high[0])) if is_uniform else (low, high)
        self.mean = self.clip(mean)
        self.generator = torch.Generator(mean.device).manual_seed(int(seed))
        self._candidates: Tensor | None = None
        self._table: Tensor | None = None
        self._turn = 0
        self._start()

    def ask(self) -> Tensor:
        """New candidates within the bounds, [population, d]. Do not change them in place."""
        if not hasattr(self, "generator"):
            raise RuntimeError("Call reset(mean, sigma, population) before ask().")
        self._candidates = self._sample().clamp_(*self._limits)
        return self._candidates

    def tell(self, costs: Any) -> None:
        """Learn from the cost of each candidate, [population]. NaN and infinities rank last."""
        candidates = getattr(self, "_candidates", None)
        if candidates is None:
            raise RuntimeError("Call ask() before each tell().")
        costs = torch.as_tensor(costs, dtype=self.mean.dtype, device=self.mean.device).detach()
        if costs.shape != (len(candidates),):
            raise ValueError(
                f"tell() needs one cost per candidate, [{len(candidates)}],"
                f" not {list(costs.shape)}."
            )
        self._candidates = None
        self._update(candidates, costs.nan_to_num(math.inf, math.inf, math.inf))

    def shift(self, matrix: Tensor | None = None, offset: Tensor | None = None) -> None:
        """Carry the search to the next tick, where x means `matrix @ x + offset`.

        This maps the distribution, restores `exploration`, and drops what was learnt of the cost.
        """
        if matrix is not None or offset is not None:
            mean = self.mean if matrix is None else matrix @ self.mean
            self.mean = self.clip(mean if offset is None else mean + offset)
        self._candidates = None
        self._shift(matrix, offset)

    def clip(self, points: Tensor) -> Tensor:
        """The nearest points within the bounds, [..., d]."""
        return points.clamp(*self._limits)

    def adopt(self, condition: Tensor, **values: Tensor) -> None:
        """Set these attributes if `condition` holds, without making a GPU wait for the host."""
        if not condition.is_cpu:
            values = {n: torch.where(condition, v, getattr(self, n)) for n, v in values.items()}
        elif not condition:
            return
        vars(self).update(values)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal noise from this sampler's generator."""
        like = self.mean
        return torch.randn(shape, generator=self.generator, dtype=like.dtype, device=like.device)

    def noise(self) -> Tensor:
        """Standard normal noise [population, d], quickly. Do not change it in place.

        The candidates are innermost in memory, as rollouts want them.
        """
        shape = (len(self.mean), self.population)
        if shape[0] * shape[1] < _WORTH_A_TABLE:
            return self.normal(*shape).T
        if self._table is None:
            self._table = noise_table(self.generator, *shape, self.mean)
        self._turn += 1
        return window(self._table, *shape, self._turn).T

    def around_mean(self, std: Tensor) -> Tensor:
        """Gaussian candidates [population, d] with deviations `std`. The first is the mean."""
        points = (self.noise() * std).add_(self.mean)
        points[0] = self.mean
        return points

    @abc.abstractmethod
    def _start(self) -> None:
        """Set up the search's state from `mean`, `sigma` and `population`."""

    @abc.abstractmethod
    def _sample(self) -> Tensor:
        """Draw a new tensor [population, d]."""

    @abc.abstractmethod
    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        """Learn from costs that are finite or plus infinity."""

    @abc.abstractmethod
    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        """Shift everything but `mean`."""


def is_informative(costs: Tensor) -> Tensor:
    """Whether some candidate beat another. A tensor, so that a GPU need not wait for the host."""
    lowest, highest = torch.aminmax(costs)
    return lowest < highest


def _per_dimension(name: str, value: Any, mean: Tensor) -> Tensor:
    tensor = torch.as_tensor(value, dtype=mean.dtype, device=mean.device)
    if tensor.shape not in ((), mean.shape):
        raise ValueError(f"{name} must be one number or {len(mean)}, not {list(tensor.shape)}.")
    return tensor.detach().expand_as(mean).clone()
