"""What all curves share: evenly spaced basis functions, which a plan carries forward in time."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

# Phases are rounded to simple fractions, so that a steady tick meets the same few phases again.
_PHASE_STEPS = 10_000


@dataclass(frozen=True, kw_only=True)
class Curve(abc.ABC):
    """The basis of a curve from now to `horizon` seconds ahead. Its weights sum to one.

    Attributes:
        knots: The number of parameters per actuator.
        slides: Whether the knots stay fixed in absolute time. The first is then dropped when it
            expires, which advances a plan without changing it. Otherwise the knots move along with
            the present and are fitted anew.
        phase: The part of the first knot interval that has passed.
    """

    knots: int
    horizon: float
    slides: bool = True
    phase: float = 0.0

    @property
    @abc.abstractmethod
    def interval(self) -> float:
        """The seconds between two knots."""

    @abc.abstractmethod
    def basis(self, times: np.ndarray) -> np.ndarray:
        """Return each knot's weight at `times` from now, [T, knots]. The curve holds its ends."""

    def dense_times(self) -> np.ndarray:
        """Return enough times over the horizon to fit the knots to."""
        count = 16 * self.knots
        return (np.arange(count) + 0.5) * self.horizon / count

    def advanced(self, elapsed: float) -> tuple[Curve, np.ndarray | None]:
        """Return the basis `elapsed` seconds later, and the matrix from the old knots to the new.

        The matrix is None if the knots stay as they are.
        """
        elapsed = whole_nanoseconds(elapsed)
        if self.slides:
            return _slide(self, elapsed)
        return self, _refit(self, elapsed) if elapsed else None


def whole_nanoseconds(seconds: float) -> float:
    """Round a time, so that a steady tick meets the same one again. `round(x, 9)` is slower."""
    return round(seconds * 1e9) / 1e9


@functools.lru_cache(maxsize=1024)
def _slide(curve: Curve, elapsed: float) -> tuple[Curve, np.ndarray | None]:
    position = Fraction(curve.phase + elapsed / curve.interval).limit_denominator(_PHASE_STEPS)
    expired, rest = divmod(position, 1)
    later = replace(curve, phase=float(rest))
    knots = curve.knots
    if not expired:
        return later, None
    return later, np.eye(knots)[np.minimum(np.arange(knots) + min(expired, knots), knots - 1)]


@functools.lru_cache(maxsize=32)
def _refit(curve: Curve, elapsed: float) -> np.ndarray:
    times = curve.dense_times()
    return np.linalg.lstsq(curve.basis(times), curve.basis(times + elapsed))[0]
