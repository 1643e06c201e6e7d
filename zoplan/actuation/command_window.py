"""The controls that can follow the last command, given the bounds and the slew rate limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.controls import Controls, as_tensor


@dataclass(frozen=True, eq=False)
class Window:
    """The bounds `low` and `high`, and the `last` command, which lies between them. Each is [nu].

    Attributes:
        reach: The largest change at the first step and at each later step, [2, nu]. It is None if
            there is no rate limit.
    """

    low: np.ndarray
    high: np.ndarray
    last: np.ndarray
    reach: np.ndarray | None

    def values(self, wanted: np.ndarray) -> np.ndarray:
        """Return one sequence of controls, [T, nu], with the bounds and the rate limit applied."""
        values = wanted.clip(self.low, self.high)
        if self.reach is not None:
            _slew(np, values, self.last, *self.reach)
        return values

    def controls(self, wanted: Controls) -> Controls:
        """Return a batch of controls with the bounds and the rate limit applied."""
        by_step = wanted.values.permute(1, 2, 0)  # the kernel reads the samples innermost
        low, high, last = (
            self._columns(part, by_step) for part in (self.low, self.high, self.last)
        )
        values = by_step.clamp_min(low).clamp_max_(high).contiguous()
        if self.reach is not None:
            parts = (values, last, *self._columns(self.reach, values))
            if values.is_cpu:  # on the CPU, NumPy's calls take less time than torch's
                _slew(np, *(part.numpy() for part in parts))
            else:
                _slew(torch, *parts)
        return Controls(values.permute(2, 0, 1))

    def clamped(self, ctrl: Tensor) -> Tensor:
        """Return the controls [..., nu] clamped to the bounds."""
        low, high = as_tensor(np.array([self.low, self.high]), ctrl.device)
        return ctrl.clamp(low, high)

    def excess(self, ctrl: Tensor) -> Tensor:
        """Return how far each sequence of controls [N, T, nu] exceeds the rate limit, [N].

        The excess is in units of `reach`, summed over the controls and averaged over time. The
        first steps are left out: the anti-windup (`anchor`) handles them, and no sample can change
        them much.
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
        last = row
        reach = later
