"""The controls that can follow the last command: within the bounds, and within its reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.controls import Controls, as_tensor


@dataclass(frozen=True, eq=False)
class Window:
    """`low`, `high` and the `last` command, which is between them, are each [nu].

    Attributes:
        reach: The most change at the first step and at each later one, [2, nu], if it is limited.
    """

    low: np.ndarray
    high: np.ndarray
    last: np.ndarray
    reach: np.ndarray | None

    def values(self, wanted: np.ndarray) -> np.ndarray:
        """What becomes of one sequence of controls, [T, nu]."""
        values = wanted.clip(self.low, self.high)
        if self.reach is not None:
            _slew(np, values, self.last, *self.reach)
        return values

    def controls(self, wanted: Controls) -> Controls:
        """The same for a batch."""
        by_step = wanted.values.permute(1, 2, 0)  # with the samples innermost, as the kernel reads
        low, high, last = (
            self._columns(part, by_step) for part in (self.low, self.high, self.last)
        )
        values = by_step.clamp_min(low).clamp_max_(high).contiguous()
        if self.reach is not None:
            parts = (values, last, *self._columns(self.reach, values))
            if values.is_cpu:  # where NumPy's calls take less time
                _slew(np, *(part.numpy() for part in parts))
            else:
                _slew(torch, *parts)
        return Controls(values.permute(2, 0, 1))

    def clamped(self, ctrl: Tensor) -> Tensor:
        """Within the bounds, [..., nu]."""
        low, high = as_tensor(np.array([self.low, self.high]), ctrl.device)
        return ctrl.clamp(low, high)

    def excess(self, ctrl: Tensor) -> Tensor:
        """By how many reaches controls [N, T, nu] change too fast, on average over time, [N].

        The first steps are left out. `anchor` sees to them, and no sample can change them much.
        """
        assert self.reach is not None
        changes = ctrl[:, 2:].diff(dim=1).abs_() / as_tensor(self.reach[1], ctrl.device)
        return (changes - 1).clamp_min_(0).sum(dim=(1, 2)) / ctrl.shape[1]

    @staticmethod
    def _columns(values: np.ndarray, like: Tensor) -> Tensor:
        return as_tensor(values[..., None], like.device)


def _slew(library: Any, values: Any, last: Any, first: Any, later: Any) -> None:
    """Limit the change from row to row of `values` [T, ...], in place."""
    reach = first
    for row in values:
        library.maximum(row, last - reach, out=row)
        library.minimum(row, last + reach, out=row)
        last, reach = row, later
