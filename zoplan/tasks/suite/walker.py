"""A planar biped that should stand, walk at 1 m/s or run at 8 m/s."""

import functools
import math
from typing import Any

from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_HEIGHT = 1.2
_SPEEDS = {"stand": 0.0, "walk": 1.0, "run": 8.0}
_RUNNING = {
    "samples": 224,
    "iterations": 3,
    "timestep": 0.0025,  # the plant's own: at speed, a coarser one misjudges the contacts
    "exploration": 0.7,
    "options": {"cem": {"elite_fraction": 0.013, "momentum": 0.3}},
}


def _posture(traj: Trajectories) -> tuple[Tensor, Tensor]:
    """Return the torso's height, and the cosine of its tilt."""
    return traj.body("torso").pos[..., 2], traj.joint("rooty").qpos[..., 0].cos()


def _speed(traj: Trajectories) -> Tensor:
    return traj.sensor("torso_subtreelinvel")[..., 0]


def _reward(speed: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    height, upright = _posture(traj)
    standing = (
        3 * tolerance(height, _HEIGHT, math.inf, margin=_HEIGHT / 2) + (1 + upright) / 2
    ) / 4
    if speed == 0:
        return standing
    moving = tolerance(
        _speed(traj), speed, math.inf, margin=speed / 2, shape="linear", at_margin=0.5
    )
    return standing * (5 * moving + 1) / 6


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    height, upright = _posture(traj)
    return {
        "height": (params["height"] - height).clamp(min=0),
        "upright": 1 - upright,
        "speed": (params["speed"] - _speed(traj)).abs(),
    }


def make_task(variant: str) -> Task:
    """Return the task "stand", "walk" or "run"."""
    return Task(
        load_model("walker"),
        _cost,
        params={"height": 1.23, "speed": {"stand": 0.0, "walk": 1.3, "run": 9.0}[variant]},
        weights={
            "height": 2.0,
            "upright": 1.5,
            "speed": {"stand": 0.1, "walk": 0.5, "run": 0.6}[variant],
        },
        control_dt=0.025,
        reward=functools.partial(_reward, _SPEEDS[variant]),
        settings={
            "samples": 512,
            "horizon": 0.7,
            "timestep": 0.005,
            "knots": 12,
            "noise": 2.4,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.005, "momentum": 0.3}},
        }
        | (_RUNNING if variant == "run" else {}),
    )
