"""Uniform B-splines. A curve stays between its knots' values, so bounded knots bound it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy.interpolate import BSpline

DEGREES = {"zero": 0, "linear": 1, "cubic": 3}
_PHASE_STEPS = 10_000  # simple fractions, so that a steady tick meets the same few phases again
_ROUNDING = 1e-6  # of a knot interval: sums of time steps must not fall just short of a knot


@dataclass(frozen=True)
class Spline:
    """The basis of a curve from now to `horizon` seconds ahead.

    Attributes:
        degree: 0, 1 or 3.
        knots: The number of parameters per actuator, at least `degree + 2`.
        slides: Knots stay fixed in absolute time, and the first is dropped when it expires, which
            moves a plan without changing it. Otherwise they move along and are fitted anew.
        phase: The part of the first knot interval that has passed.
    """

    degree: int
    knots: int
    horizon: float
    slides: bool = True
    phase: float = 0.0

    @property
    def interval(self) -> float:
        """Seconds between knots. Sliding needs one interval to spare."""
        return self.horizon / (self.knots - self.degree - self.slides)

    def basis(self, times: np.ndarray) -> np.ndarray:
        """The weight of each knot at `times` from now, [T, knots]. The ends are held."""
        position = self.phase + np.maximum(times, 0) / self.interval
        position = np.where(np.ceil(position) - position < _ROUNDING, np.ceil(position), position)
        functions = _basis_functions(self.degree, self.knots)
        return functions(np.minimum(position, self.knots - self.degree))

    def advanced(self, elapsed: float) -> tuple[Spline, np.ndarray | None]:
        """The basis `elapsed` seconds later, and the matrix from old knots to new, if any."""
        elapsed = round(elapsed, 9)
        if self.slides:
            return _slide(self, elapsed)
        return self, _refit(self, elapsed) if elapsed else None


@functools.lru_cache(maxsize=1024)
def _slide(spline: Spline, elapsed: float) -> tuple[Spline, np.ndarray | None]:
    position = Fraction(spline.phase + elapsed / spline.interval).limit_denominator(_PHASE_STEPS)
    expired, rest = divmod(position, 1)
    later, knots = replace(spline, phase=float(rest)), spline.knots
    if not expired:
        return later, None
    return later, np.eye(knots)[np.minimum(np.arange(knots) + min(expired, knots), knots - 1)]


@functools.lru_cache(maxsize=32)
def _basis_functions(degree: int, knots: int) -> BSpline:
    return BSpline(np.arange(-degree, knots + 1.0), np.eye(knots), degree)


@functools.lru_cache(maxsize=32)
def _refit(spline: Spline, elapsed: float) -> np.ndarray:
    count = 16 * spline.knots
    times = (np.arange(count) + 0.5) * spline.horizon / count
    return np.linalg.lstsq(spline.basis(times), spline.basis(times + elapsed))[0]
