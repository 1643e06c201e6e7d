"""A cup that should catch the ball which hangs from it on a string."""

from typing import Any

import torch
from torch import Tensor

from zoplan.costs import effort
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task


def _ball_from_target(traj: Trajectories) -> tuple[Tensor, Tensor]:
    """Return the ball's offset from the target, sideways and upwards, each [N, T]."""
    across, _, up = (traj.body("ball").pos - traj.site("target").pos).unbind(-1)
    return across, up


def _is_caught(traj: Trajectories, across: Tensor, up: Tensor) -> Tensor:
    room = traj.model.site("target").size - traj.model.geom("ball").size[0]
    return ((across.abs() < room[0]) & (up.abs() < room[2])).to(across.dtype)


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return _is_caught(traj, *_ball_from_target(traj))


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    across, up = _ball_from_target(traj)
    return {
        "missing": 1 - _is_caught(traj, across, up),
        "distance": torch.hypot(across, up),
        # The ball can only come in from above.
        "below": (-up.amax(dim=1)).clamp(min=0),
        "effort": effort(traj),
    }


def make_task(variant: str) -> Task:
    """Return the task "catch"."""
    return Task(
        load_model("ball_in_cup"),
        _cost,
        weights={"missing": 1.0, "distance": 0.5, "below": 20.0, "effort": 0.001},
        control_dt=0.02,
        reward=_reward,
        settings={
            "samples": 256,
            "horizon": 0.8,
            "timestep": 0.004,
            "knots": 8,
            "noise": 2.0,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.01}},
        },
    )
