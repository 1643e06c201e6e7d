"""The heading that a walking robot is to keep. It is part of the memory of envs/go2 and envs/g1.

A cost on the turning rate alone forgets each tick's error, and the errors add up. So the wanted
heading starts where the robot faces, and then turns at the commanded rate.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import zoplan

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


def present_yaw(initial: zoplan.Trajectories, body: str) -> float:
    """Return the angle about the vertical that a body has at the present state."""
    [[mat]] = initial.body(body).mat.tolist()
    return math.atan2(mat[1][0], mat[0][0])


def yaw_of(mat: Tensor) -> Tensor:
    """Return the angle [N, T] about the vertical of rotation matrices [N, T, 3, 3]."""
    return torch.atan2(mat[..., 1, 0], mat[..., 0, 0])
