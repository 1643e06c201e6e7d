"""A double pendulum, driven weakly at its elbow, whose tip should reach the top and stay there."""

import functools
from typing import Any

from torch import Tensor

from zoplan.physics.trajectories import Trajectories
from zoplan.tasks.suite.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _distance(traj: Trajectories) -> Tensor:
    return (traj.site("target").pos - traj.site("tip").pos).square_().sum(dim=-1).sqrt_()


def _reward(margin: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_distance(traj), 0, float(traj.model.site("target").size[0]), margin=margin)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {
        "distance": _distance(traj),
        "speed": traj.qvel.square().sum(dim=-1),
    }


def make_task(variant: str) -> Task:
    """The task "swingup" or "swingup_sparse"."""
    return Task(
        load_model("acrobot"),
        _cost,
        weights={"distance": 1.0, "speed": 0.01},
        control_dt=0.01,
        reward=functools.partial(_reward, 0.0 if variant.endswith("sparse") else 1.0),
        settings={
            "samples": 512,
            "horizon": 3.0,
            "timestep": 0.04,
            "knots": 16,
            "noise": 1.6,
            "overdrive": 2.0,
            "options": {"cem": {"elite_fraction": 0.01, "exploration": 0.1}},
        },
    )
