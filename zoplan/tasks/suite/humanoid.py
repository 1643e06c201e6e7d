"""A humanoid that should get up, and then stand, walk at 1 m/s or run at 10 m/s."""

import functools
import math
from typing import Any

from torch import Tensor

from zoplan.physics.trajectories import Trajectories
from zoplan.tasks.suite.measures import calmness, effort, length, uprightness
from zoplan.tasks.suite.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_HEIGHT = 1.4
_SPEEDS = {"stand": 0.0, "walk": 1.0, "run": 10.0}


def _velocity(traj: Trajectories) -> Tensor:
    """Of the centre of mass over the ground, [N, T, 2]."""
    return traj.sensor("torso_subtreelinvel")[..., :2]


def _reward(speed: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    height, upright = traj.body("head").pos[..., 2], uprightness(traj, "root")
    standing = tolerance(height, _HEIGHT, math.inf, margin=_HEIGHT / 4) * calmness(traj)
    standing *= tolerance(upright, 0.9, math.inf, margin=1.9, shape="linear", at_margin=0)
    if speed == 0:
        return standing * tolerance(_velocity(traj), margin=2).mean(dim=-1)
    pace = length(_velocity(traj))
    moving = tolerance(pace, speed, math.inf, margin=speed, shape="linear", at_margin=0)
    return standing * (5 * moving + 1) / 6


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    head, velocity = traj.body("head").pos[..., 2], _velocity(traj)
    feet = (traj.body("left_foot").com + traj.body("right_foot").com) / 2
    centre = traj.body("torso").subtree_com[..., :2]
    is_up = head[:1, :1].sub(1.0).mul_(1 / 0.3).clamp_(0, 1)
    return {
        "height": (params["height"] - head + feet[..., 2] * params["feet"]).clamp_min_(0),
        "balance": length(centre + params["lead"] * velocity - feet[..., :2]),
        "upright": 1 - uprightness(traj, "root"),
        "speed": (length(velocity) - params["speed"] * is_up).abs_(),
        "motion": traj.qvel[..., 6:].square().sum(dim=-1),
        "posture": traj.qpos[..., 7:].square().sum(dim=-1),
        "effort": effort(traj),
    }


def make_task(variant: str) -> Task:
    """The task "stand", "walk" or "run"."""
    return Task(
        load_model("humanoid"),
        _cost,
        params={
            "height": 1.45,
            "feet": 1.0,
            "lead": 0.2,
            "speed": {"stand": 0.0, "walk": 1.2, "run": 4.0}[variant],
        },
        weights={
            "height": 1.0,
            "balance": 0.5,
            "upright": 0.1,
            "speed": 0.05,
            "motion": 0.0,
            "posture": 0.0,
            "effort": 0.002,
        },
        control_dt=0.025,
        reward=functools.partial(_reward, _SPEEDS[variant]),
        settings={
            "samples": 192,
            "horizon": 0.4,
            "timestep": 0.0125,
            "knots": 4,
            "noise": 0.3,
            "options": {"cem": {"elite_fraction": 0.05, "momentum": 0.3}},
        },
    )
