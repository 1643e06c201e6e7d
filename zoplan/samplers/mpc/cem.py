"""The cross-entropy method."""

import math
from dataclasses import dataclass

from torch import Tensor

from zoplan.errors import check_optional
from zoplan.samplers.mpc.blr import WeightedGaussian
from zoplan.samplers.ranking import elite_count, is_informative


@dataclass(kw_only=True, eq=False)
class CEM(WeightedGaussian):
    """Weighs the best candidates equally, and ignores the rest.

    Attributes:
        elite_fraction: The share of the population that counts: 0.1, or 0.02 in the loop.
    """

    elite_fraction: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional("elite_fraction", self.elite_fraction, 0, 1, "(]")

    def _start(self) -> None:
        super()._start()
        fraction = self.choose(self.elite_fraction, 0.1, 0.02)
        self._elites = elite_count(fraction, self.search.population)

    def _weigh(self, candidates: Tensor, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        best, rows = costs.topk(self._elites, largest=False)
        # An elite that ties with the worst candidate, as a failed one does, gets no weight.
        takes_all = self._elites == self.search.population
        weights = best.lt_(math.inf if takes_all else costs.max())
        total = weights.sum()
        is_usable = is_informative(costs) if takes_all else total
        return candidates.index_select(0, rows), weights.div_(total), is_usable
