"""The heading that a walking robot is to keep. It is the memory of the cost in envs/walking.py.

A cost on the turning rate alone forgets each tick's error, and the errors add up. So the wanted
heading starts where the robot faces, and then turns at the commanded rate.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import zoplan

TRUNK = 1  # the first body of a floating robot
MAX_ERROR = 0.5  # radians. A robot that was held or carried need not turn back further than this.


@dataclass(frozen=True)
class Heading:
    """The wanted yaw `angle` at `time`, in an episode that began at `start_time`."""

    start_time: float
    time: float
    angle: float

    def is_outdated(self, now: float) -> bool:
        """Tell whether the clock has started again, as in a new episode without a reset."""
        return now < self.time or now == self.start_time

    def at(self, time: np.ndarray, turning: float) -> np.ndarray:
        """Return the wanted yaw at later times."""
        return self.angle + turning * (time - self.time)


def next_heading(last: Heading | None, now: float, yaw: float, turning: float) -> Heading:
    """Turn the last heading on until `now`. Without one, start from the robot's `yaw`."""
    if last is None or last.is_outdated(now):
        return Heading(now, now, yaw)
    error = math.remainder(last.angle + turning * (now - last.time) - yaw, math.tau)
    return Heading(last.start_time, now, yaw + min(max(error, -MAX_ERROR), MAX_ERROR))


def update(initial: zoplan.Trajectories, params: dict[str, Any], last: Heading | None) -> Heading:
    """Return the heading to keep at this tick."""
    yaw = float(yaw_of(initial.body(TRUNK).quat))
    return next_heading(last, float(initial.time), yaw, float(params["velocity"][2]))


def yaw_of(quat: Tensor) -> Tensor:
    """Return the angle [N, T] about the vertical of quaternions [N, T, 4], up to whole turns."""
    return 2 * torch.atan2(quat[..., 3], quat[..., 0])
