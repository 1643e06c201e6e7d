"""Plain evolution strategies: gradient descent on differences between mirrored candidates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoplan.errors import check_flag, check_number, check_optional, settle_choice
from zoplan.samplers.adam import adam_direction
from zoplan.samplers.base import Sampler
from zoplan.samplers.ranking import by_rank, is_informative, made_finite, standardised


@dataclass(kw_only=True, eq=False)
class ES(Sampler):
    """Tries `mean + sigma e` and `mean - sigma e` for random directions e, and never adapts sigma.

    In the loop, the directions' lengths range from `exploration` to 1, as in predictive sampling.

    Attributes:
        learning_rate: With shaping or Adam, about the length of a step in sigmas: 0.5, or in the
            loop `sqrt(d) / 3`. With neither, a step is about `learning_rate * gradient / d`.
        shaping: Replace the costs by their "rank"s, make them "standard", or do "none" of that.
        adam: Take Adam's steps.
        momentum: Instead follow an average of the estimates, which keeps this share at each step.
        elite_fraction: The share of the pairs that counts. A pair ranks by its better candidate.
    """

    learning_rate: float | None = None
    shaping: str = "rank"
    adam: bool = False
    momentum: float = 0.0
    elite_fraction: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional("learning_rate", self.learning_rate, 0)
        settle_choice(self, "shaping", "shaping", ("rank", "standard", "none"))
        check_flag("adam", self.adam)
        check_number("momentum", self.momentum, 0, 1, "[)")
        check_number("elite_fraction", self.elite_fraction, 0, 1, "(]")
        if self.adam and self.momentum:
            raise ValueError("momentum must be 0 with adam, which has a momentum of its own.")

    def default_population(self, size: int) -> int:
        return min(100, 10 + 2 * size)

    def covariance(self) -> Tensor:
        return (self.search.sigma.square() * self._lengths.square().mean()).diag()

    def _directions(self) -> Tensor:
        """Draw directions [size, pairs], each of squared length about `size`."""
        return self.noise(self.search.size, self._pairs)

    def _learn(self, gradient: Tensor, forward: Tensor, backward: Tensor) -> None:
        """Let a subclass learn from a gradient estimate [size] and each direction's two costs."""

    def _start(self) -> None:
        search = self.search
        like = self.mean
        search.require_population(2, type(self).__name__)
        self._pairs = search.population // 2
        self._rate = self.choose(self.learning_rate, 0.5, math.sqrt(search.size) / 3)
        self._elites = max(1, round(self.elite_fraction * self._pairs))
        ramp = torch.linspace(-1, 1, 2 * self._elites, dtype=like.dtype, device=like.device)
        self._ranks = ramp * math.sqrt(3)
        exponents = torch.rand(self._pairs, generator=self.generator, device=like.device)
        self._lengths = (self.exploration ** (exponents * search.in_loop)).to(like.dtype)
        self.directions = like.new_zeros(search.size, self._pairs)
        self.moments = like.new_zeros(2, search.size)
        self.updates = 0

    def _sample(self) -> Tensor:
        directions = self._directions()
        pairs = self._pairs
        self.directions = directions * self._lengths if self.search.in_loop else directions
        steps = self.search.outward(self.directions.T)
        points = steps.new_empty(steps.shape[1], self.search.population).T
        forward, backward, spare = points.tensor_split((pairs, 2 * pairs))
        torch.add(self.mean, steps, out=forward)
        torch.sub(self.mean, steps, out=backward)
        spare.copy_(self.mean)
        return points

    def _shaped(self, costs: Tensor) -> Tensor:
        if self.shaping == "rank":
            return by_rank(costs, self._ranks)
        return (
            standardised(made_finite(costs)) if self.shaping == "standard" else made_finite(costs)
        )

    def _update(self, candidates: Tensor, costs: Tensor) -> None:
        costs = costs[: 2 * self._pairs]
        search = self.search
        if not is_informative(costs):
            return
        if self._elites == self._pairs:
            directions = self.directions
            shaped = self._shaped(costs)
            costs = shaped
        else:
            best = costs.view(2, -1).amin(0).topk(self._elites, largest=False).indices
            directions = self.directions[:, best]
            shaped = self._shaped(costs.view(2, -1)[:, best].flatten())
            costs = made_finite(costs)
        gradient = directions.mv(torch.sub(*shaped.view(2, -1))).div_(2 * self._elites)
        if not math.isfinite(gradient.dot(gradient)):
            return
        self._learn(gradient, *costs.view(2, -1))
        self.updates += 1
        if self.momentum:
            gradient = gradient.lerp(self.moments[0], self.momentum)
            self.moments = torch.stack([gradient, self.moments[1]])
        if self.adam:
            self.moments = self.moments.clone()
            gradient = adam_direction(gradient, self.moments, self.updates) / math.sqrt(search.size)
        elif self.shaping == "none":
            gradient = gradient / (search.size * search.inward(search.sigma**3))
        self.mean = self.clip(self.mean.sub(search.outward(gradient), alpha=self._rate))

    def _shift(self, matrix: Tensor | None, offset: Tensor | None) -> None:
        if (self.adam or self.momentum) and (matrix := self.search.unit_map(matrix)) is not None:
            self.moments = torch.stack(
                [matrix @ self.moments[0], matrix.square() @ self.moments[1]]
            )
