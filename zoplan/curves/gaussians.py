"""The basis of movement primitives: normalised Gaussians, which make smooth curves."""

import math
from dataclasses import dataclass

import numpy as np

from zoplan.curves.curve import Curve

LEAST_KNOTS = 4
# The width and the reach are in knot intervals. Cutting off the tails lets a rollout read only a
# few knots per step.
_WIDTH = 0.55
_REACH = 2.0
_CUT = math.exp(-((_REACH / _WIDTH) ** 2) / 2)


@dataclass(frozen=True, kw_only=True)
class Gaussians(Curve):
    """A basis of normalised Gaussians.

    One centre lies before the start and one after the end, so that both ends can have any slope.
    """

    @property
    def interval(self) -> float:
        return self.horizon / (self.knots - 3)

    def basis(self, times: np.ndarray) -> np.ndarray:
        bells = self._bells(times)[0]
        return bells / bells.sum(axis=1, keepdims=True)

    def slopes(self, times: np.ndarray) -> np.ndarray:
        """Return the rate of change of `basis`, per second, [T, knots]."""
        bells, rates = self._bells(times)
        total = bells.sum(axis=1, keepdims=True)
        return (rates - bells * rates.sum(axis=1, keepdims=True) / total) / total

    def start_rows(self) -> np.ndarray:
        """Return the weights of the knots in the present position and velocity, [2, knots]."""
        return np.vstack([self.basis(np.zeros(1)), self.slopes(np.zeros(1))])

    def _bells(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gaussians before normalisation, and their rates of change.

        Each is [T, knots].
        """
        position = 1 + self.phase + np.maximum(times, 0) / self.interval
        end = self.knots - 2 + self.slides
        moving = position[:, None] <= end + 1e-9
        distance = np.minimum(position, end)[:, None] - np.arange(self.knots)
        bell = np.exp(-((distance / _WIDTH) ** 2) / 2)
        # The taper takes both the value and the slope to zero at the cut.
        taper = np.maximum(0, 1 - _CUT / np.maximum(bell, _CUT))
        rates = -bell * taper * (2 - taper) * distance / (_WIDTH**2 * self.interval)
        return bell * taper**2, rates * moving
