"""A humanoid that should get up, and then stand, walk at 1 m/s or run at 10 m/s."""

import functools
import math
from typing import Any

import torch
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


def _heading(traj: Trajectories) -> Tensor:
    """The direction that the pelvis faces now, over the ground, [2]."""
    left = traj.body("left_thigh").pos[0, 0, :2] - traj.body("right_thigh").pos[0, 0, :2]
    return torch.stack([left[1], -left[0]]) / left.norm().clamp_min(1e-6)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    head, velocity = traj.body("head").pos[..., 2], _velocity(traj)
    feet = (traj.body("left_foot").com + traj.body("right_foot").com) / 2
    centre = traj.body("torso").subtree_com[..., :2]
    is_up = head[0, 0].sub(params["up"]).mul_(1 / 0.2).clamp_(0, 1)
    heading = _heading(traj) if params["mode"] == 1 else velocity.new_tensor([1.0, 0])
    wanted = heading * (is_up * params["speed"])
    miss = length(velocity - wanted)
    if params["mode"] == 2:
        miss = (length(velocity) - params["speed"] * is_up).abs_()
    return {
        "height": (params["height"] - head + feet[..., 2] * params["feet"]).clamp_min_(0),
        "balance": length(centre + params["lead"] * velocity - feet[..., :2]),
        "upright": 1 - uprightness(traj, "root"),
        "speed": miss,
        "motion": traj.qvel[..., 3:6].square().sum(dim=-1),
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
            "up": 1.0,
            "mode": 1,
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
