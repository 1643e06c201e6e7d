"""A plan as tables, which take microseconds to read."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SOON = 1e-6  # seconds: the rounding of a clock that counts from 1970


class Table:
    """Rows [n, k] at rising times, interpolated linearly. The ends are held."""

    def __init__(self, times: np.ndarray, rows: np.ndarray) -> None:
        self._times = times.tolist()
        self._rows = rows
        slopes = np.diff(rows, axis=0) / np.maximum(_SOON, np.diff(times))[:, None]
        self._slopes = np.vstack([slopes, np.zeros_like(rows[0])])

    def at(self, time: float) -> np.ndarray:
        """Return the row at that time as a new array, [k]."""
        row = max(0, bisect.bisect(self._times, time) - 1)
        return self._rows[row] + self._slopes[row] * max(0.0, time - self._times[row])


class Gains(NamedTuple):
    """A plan's own feedback.

    Attributes:
        matrices: One for each of the plan's steps, [T, nu, 2 nv].
        dt: The seconds that a step lasts.
        reference: The predicted qpos and qvel, on the states' clock.
    """

    matrices: np.ndarray
    dt: float
    reference: Table


@dataclass(frozen=True, eq=False)
class Schedule:
    """A plan on the commands' clock.

    Attributes:
        epoch: How many times that clock had jumped back.
        observed: The time of the state that it was made from.
        began: When the planner began on it.
        start: When it takes over from the one before.
        values: The controls, or the PD law's setpoints. A rollout holds each for a step, so it
            stands at the middle of that step.
        nominal: For feedback, each control's predicted joint position and then its velocity, on
            the states' clock.
        gains: Those of a plan from iLQG.
    """

    epoch: int
    observed: float
    began: float
    start: float
    values: Table
    nominal: Table | None
    gains: Gains | None = None


def in_force(schedules: Sequence[Schedule], time: float) -> Schedule:
    """Return the last schedule that has started, or else the first."""
    for schedule in reversed(schedules):
        if schedule.start <= time + _SOON:
            return schedule
    return schedules[0]
