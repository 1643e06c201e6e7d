"""A finger that should spin a hinged body, or turn its tip to a target."""

from typing import Any

import torch
from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_SPIN_SPEED = 15.0
_SPIN_DAMPING = 0.03
_TARGET_RADII = {"turn_easy": 0.07, "turn_hard": 0.03}


def _spin(traj: Trajectories) -> Tensor:
    return -traj.joint("hinge").qvel[..., 0]


def _in_plane(gap: Tensor) -> Tensor:
    """Return the length of a gap [N, T, 3] in the plane in which everything moves."""
    return torch.hypot(gap[..., 0], gap[..., 2])


def _distance(traj: Trajectories) -> Tensor:
    return _in_plane(traj.site("target").pos - traj.site("tip").pos)


def _reach(traj: Trajectories) -> Tensor:
    """Return how far the fingertip is from where it can touch the spinner."""
    gap = traj.geom("fingertip").pos - traj.body("spinner").pos
    return (_in_plane(gap) - 0.17).clamp(min=0)


def _spin_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_spin(traj), _SPIN_SPEED, float("inf"))


def _turn_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_distance(traj), 0, float(traj.model.site("target").size[0]))


def _spin_cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"slowness": (params["speed"] - _spin(traj)).clamp(min=0), "reach": _reach(traj)}


def _turn_cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"distance": _distance(traj), "reach": _reach(traj)}


def make_task(variant: str) -> Task:
    """Return the task "spin", "turn_easy" or "turn_hard"."""
    model = load_model("finger")
    spins = variant == "spin"
    if spins:
        model.joint("hinge").damping[0] = _SPIN_DAMPING
    else:
        model.site("target").size[0] = _TARGET_RADII[variant]
    return Task(
        model,
        _spin_cost if spins else _turn_cost,
        params={"speed": 20.0} if spins else {},
        weights={"slowness": 1.0, "reach": 1.0} if spins else {"distance": 1.0, "reach": 0.02},
        control_dt=0.02,
        reward=_spin_reward if spins else _turn_reward,
        settings={
            "samples": 512 if spins else 1024,
            "iterations": 5 if spins else 1,
            "horizon": 0.2 if spins else 0.6,
            "knots": 8,
            "noise": 2.0,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.01, "momentum": 0.3}},
        },
    )
