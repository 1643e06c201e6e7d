"""The cross-entropy method."""

import math
from dataclasses import dataclass

from torch import Tensor

from zoplan.errors import check_number
from zoplan.samplers.blr import WeightedGaussian


@dataclass(kw_only=True, eq=False)
class CEM(WeightedGaussian):
    """Weighs the best candidates equally, and ignores the rest.

    Attributes:
        elite_fraction: The share of the population that counts. At least two do.
    """

    elite_fraction: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("elite_fraction", self.elite_fraction, 0, 1, "(]")

    def _weigh(self, candidates: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        count = min(len(costs), max(2, round(self.elite_fraction * len(costs))))
        best, rows = costs.topk(count, largest=False)
        # An elite that ties with the worst candidate, as a failed one does, has earned nothing.
        worst = costs.max() if count < len(costs) else math.inf
        weights = best.lt_(worst)
        return candidates.T.index_select(1, rows).T, weights.div_(weights.sum())
