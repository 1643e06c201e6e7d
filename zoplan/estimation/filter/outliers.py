"""Tells readings that are wrong from readings that show the estimate to be wrong.

One reading that is far from its prediction is rejected. If the next ones agree with it, the
estimate was wrong: it has drifted if they began near it, and else the robot is somewhere else.
"""

from typing import NamedTuple

import numpy as np

from zoplan.physics.model.sensors import Sensors

_GATE = 6.0  # standard deviations of a residual
# Impacts make residuals far larger than a Gaussian's. So the gate stays above the recent ones.
_ABOVE_PEAK = 2.0
_PEAK_KEPT = 0.99  # from one reading to the next
_HUGE = 3.0  # times the gate, from which a residual may be a jump
_READINGS_TO_BELIEVE_A_JUMP = 5
_READINGS_TO_GIVE_UP = 6  # that are all surprising, although the filter has used them


class Verdict(NamedTuple):
    """Masks of the sensors.

    Attributes:
        accepted: Whose readings the filter is to use.
        struck: Whose readings are far off, in a way that an impact could explain.
        elsewhere: Whose readings show that the pose must be found anew.
    """

    accepted: np.ndarray
    struck: np.ndarray | None = None
    elsewhere: np.ndarray | None = None


class OutlierGate:
    """Judges each sensor's readings in turn.

    Attributes:
        rejected: How many readings of each sensor were outliers or not finite.
    """

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        count = len(sensors.names)
        self.rejected = np.zeros(count, int)
        self._strikes = np.zeros(count, int)  # outliers in a row
        self._surprises_in_a_row = np.zeros(count, int)  # beyond `_GATE`, even if accepted
        self._has_jumped = np.zeros(count, bool)  # at the first of the strikes
        self._has_agreed = np.zeros(count, bool)  # ever
        self._last_residuals = np.zeros(sensors.size)
        self._peaks = np.zeros(count)  # the largest surprises that were accepted lately

    def doubt_the_estimate(self) -> None:
        """Believe the next readings of a pose at once, as at the start."""
        self._has_agreed[:] = False

    def judge(self, arrived: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> Verdict:
        """Judge the sensors that have `arrived`, by residuals and their variances [nsensordata]."""
        surprises = np.sqrt(self._each_largest(residuals**2 / variances))
        gates = np.maximum(_GATE, _ABOVE_PEAK * self._peaks)
        is_near = surprises < gates
        fits = arrived & is_near
        np.maximum(_PEAK_KEPT * self._peaks, surprises, out=self._peaks, where=fits)
        self._has_agreed |= fits
        self._strikes[fits] = 0
        is_surprising = arrived & ~(surprises < _GATE)
        self._surprises_in_a_row[arrived & ~is_surprising] = 0
        if not is_surprising.any():
            return Verdict(fits)
        self._surprises_in_a_row += is_surprising
        sensors = self._sensors
        is_far = arrived & ~is_near
        is_huge = surprises > _HUGE * gates
        sizes = self._each_largest(np.abs(residuals))
        changes = self._each_largest(np.abs(residuals - self._last_residuals))
        is_first = is_far & ((self._strikes == 0) | (is_huge & (changes > sensors.jump)))
        self._strikes[is_first] = 0
        self._strikes += is_far
        self._has_jumped[is_first] = (is_huge & (sizes > sensors.jump))[is_first]
        np.copyto(self._last_residuals, residuals, where=is_far[sensors.owner])
        is_jump = is_far & self._has_jumped
        has_drifted = is_far & ~is_first & ~is_jump
        self._peaks[has_drifted] = gates[has_drifted]
        is_lasting = is_jump & (self._strikes >= _READINGS_TO_BELIEVE_A_JUMP)
        # Nothing speaks against a sensor that has never agreed, since the start was only a guess.
        is_wrong_start = is_first & ~self._has_agreed
        has_diverged = is_surprising & ~is_jump & (self._surprises_in_a_row >= _READINGS_TO_GIVE_UP)
        elsewhere = sensors.is_of_pose & (is_lasting | is_wrong_start | has_diverged)
        accepted = (fits | has_drifted | is_lasting) & ~elsewhere
        self.rejected += is_far & ~accepted & ~elsewhere
        self._strikes[elsewhere] = self._surprises_in_a_row[elsewhere] = self._peaks[elsewhere] = 0
        self._has_agreed |= elsewhere
        struck = is_surprising & ~elsewhere & (accepted | ~is_jump)
        return Verdict(accepted, struck, elsewhere if elsewhere.any() else None)

    def _each_largest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self._sensors.firsts)
