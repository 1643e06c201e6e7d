"""When the G1 begins and ends its stepping, and on which foot.

Planar vectors are complex numbers: ahead + left * 1j.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

SHIFT = 0.3  # seconds in which the weight moves between both feet and one
TRIM_SECONDS = 2.0  # the time constant with which a wrong speed is corrected
MAX_TRIM = 0.12  # m/s
STEADY = 0.03  # the stepping may end once the capture point's error is below this, in metres
LOST = 0.07  # the stepping must begin once that error is above this


@dataclass(frozen=True)
class Steps:
    """A schedule of steps.

    Attributes:
        time: When it was decided.
        begin, end: The times between which the robot steps.
        first_side: The foot that stands during the first step: 1 is left, and -1 is right.
        trim: What is added to the commanded velocity.
    """

    time: float
    begin: float
    end: float
    first_side: int = 1
    trim: complex = 0j

    def at(self, time: np.ndarray, duration: float) -> tuple[np.ndarray, ...]:
        """Return the side that stands, how fully it bears the weight, and the step's phase."""
        within = time.clip(self.begin, self.end)
        count, phase = np.divmod((within - self.begin) / duration + 1e-6, 1)
        side = self.first_side * (1 - 2 * (count % 2))
        return side, (1 - np.abs(time - within) / SHIFT).clip(0), phase


def resting_steps(time: float) -> Steps:
    """Return the schedule of a robot that stands on both feet at that time."""
    return Steps(time, begin=time - SHIFT, end=time - SHIFT)


def next_steps(
    last: Steps,
    time: float,
    duration: float,
    is_commanded: bool,
    error: complex,
    shortfall: complex,
) -> Steps:
    """Return the schedule from `time` on.

    Args:
        duration: Seconds that one step takes.
        is_commanded: Whether the robot is told to move.
        error: The capture point minus where it would be in a steady walk.
        shortfall: The commanded velocity minus the actual one.
    """
    # The cost's other terms prefer short steps, so without a trim the robot is a tenth too slow.
    trim = (last.trim + shortfall * (time - last.time) / TRIM_SECONDS) * is_commanded
    steps = replace(last, time=time, trim=trim * MAX_TRIM / max(abs(trim), MAX_TRIM))
    is_lost = abs(error) > LOST
    if is_commanded or is_lost:
        if time < steps.end:
            return replace(steps, end=math.inf)
        begin = time if is_lost else time + SHIFT
        leaning_side = 1 if error.imag > 0 else -1
        return replace(steps, begin=begin, end=math.inf, first_side=leaning_side)
    if steps.end == math.inf and abs(error) < STEADY:
        count = math.ceil((time - steps.begin) / duration + 0.5)
        return replace(steps, end=steps.begin + duration * count)
    return steps
