"""A planar arm with a gripper, which should bring a ball to a target and hold it there."""

from typing import Any

import mujoco
from torch import Tensor

from zoplan.costs import distance
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_CLOSE = 0.01


def _keep_the_ball(spec: mujoco.MjSpec) -> None:
    for prop in ("peg", "target_peg", "slot", "cup"):
        spec.delete(spec.body(prop))


def _from_ball(traj: Trajectories, site: str) -> Tensor:
    return distance(traj.site(site).pos, traj.site("ball").pos)


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_from_ball(traj, "target_ball"), 0, _CLOSE, margin=2 * _CLOSE)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"reach": _from_ball(traj, "grasp"), "bring": _from_ball(traj, "target_ball")}


def make_task(variant: str) -> Task:
    """Return the task "bring_ball"."""
    return Task(
        load_model("manipulator", _keep_the_ball),
        _cost,
        weights={"reach": 1.0, "bring": 1.0},
        control_dt=0.01,
        reward=_reward,
        settings={
            "samples": 32,
            "horizon": 0.3,
            "timestep": 0.005,
            "knots": 5,
            "noise": 0.5,
            "options": {"cem": {"elite_fraction": 0.05, "momentum": 0.3}},
        },
    )
