"""The heading that a walking robot is to keep, for the costs of envs/go2 and envs/g1."""

import math

import torch
from torch import Tensor

import zoplan

LEASH = 0.5  # radians. A robot that is held or carried owes no more of a turn than this.


class Heading:
    """It starts where the robot faces, and then turns at the commanded rate.

    A cost on the turning rate alone forgets each tick's error, and the errors add up. This
    remembers them, so a task that uses it serves one robot at a time.
    """

    def __init__(self) -> None:
        self.began, self.time, self.angle = math.inf, math.inf, 0.0

    def __call__(
        self, traj: zoplan.Trajectories, yaw: Tensor, turning: float, holds: bool = True
    ) -> Tensor:
        """The angles [T] that are wanted of `yaw` [N, T]. Unless it `holds`, it starts afresh."""
        now, present = float(traj.time[0, 0]), float(yaw[:, 0].nanmedian())
        if math.isfinite(present):
            if now < self.time or now == self.began or not holds:  # as in a new episode
                self.began, self.time, self.angle = now, now, present
            owed = math.remainder(self.angle + turning * (now - self.time) - present, math.tau)
            self.time, self.angle = now, present + min(max(owed, -LEASH), LEASH)
        steps = torch.arange(yaw.shape[1], dtype=yaw.dtype, device=yaw.device)
        return self.angle + turning * traj.dt * steps
