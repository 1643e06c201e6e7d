"""A planar one-legged robot that should stand, or hop at 2 m/s."""

import math
from typing import Any

from torch import Tensor

from zoplan.costs import effort
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import calmness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_HEIGHT = 0.6
_SPEED = 2.0


def _height(traj: Trajectories) -> Tensor:
    return traj.body("torso").com[..., 2] - traj.body("foot").com[..., 2]


def _speed(traj: Trajectories) -> Tensor:
    return traj.sensor("torso_subtreelinvel")[..., 0]


def _stand_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_height(traj), _HEIGHT, 2) * calmness(traj)


def _hop_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    moving = tolerance(
        _speed(traj), _SPEED, math.inf, margin=_SPEED / 2, shape="linear", at_margin=0.5
    )
    return tolerance(_height(traj), _HEIGHT, 2) * moving


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {
        "height": (params["height"] - _height(traj)).clamp(min=0),
        "speed": (params["speed"] - _speed(traj)).abs(),
        "effort": effort(traj),
    }


def make_task(variant: str) -> Task:
    """Return the task "stand" or "hop"."""
    hops = variant == "hop"
    stand_weights = {"height": 3.0, "speed": 0.02, "effort": 0.01}
    return Task(
        load_model("hopper"),
        _cost,
        params={"height": 0.7, "speed": 2.5} if hops else {"height": 0.8, "speed": 0.0},
        weights={"height": 6.0, "speed": 0.5, "effort": 0.0} if hops else stand_weights,
        control_dt=0.02,
        reward=_hop_reward if hops else _stand_reward,
        settings={
            "samples": 208 if hops else 512,
            "iterations": 4 if hops else 1,
            "horizon": 0.8 if hops else 1.0,
            "knots": 10,
            "noise": 2.4,
            "exploration": 0.7 if hops else 0.2,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.01, "momentum": 0.3}},
        },
    )
