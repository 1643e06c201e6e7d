"""Uniform B-splines. A curve stays between its knots' values, so bounded knots bound it."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from zoplan.curves.curve import Curve

DEGREES = {"zero": 0, "linear": 1, "cubic": 3}
# A time within this share of an interval before a knot counts as the knot, since sums of time steps
# may fall just short of it.
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True)
class Spline(Curve):
    """A spline of `degree` 0, 1 or 3, which needs at least `degree + 2` knots."""

    degree: int

    @property
    def interval(self) -> float:
        # Sliding needs one interval to spare.
        return self.horizon / (self.knots - self.degree - self.slides)

    def basis(self, times: np.ndarray) -> np.ndarray:
        position = self.phase + np.maximum(times, 0) / self.interval
        position = np.where(np.ceil(position) - position < _ROUNDING, np.ceil(position), position)
        functions = _basis_functions(self.degree, self.knots)
        return functions(np.minimum(position, self.knots - self.degree))


@functools.lru_cache(maxsize=32)
def _basis_functions(degree: int, knots: int) -> BSpline:
    return BSpline(np.arange(-degree, knots + 1.0), np.eye(knots), degree)
