"""A two-link arm whose tip should touch a target. The target is a part of the model."""

from typing import Any

from torch import Tensor

from zoplan.costs import distance, effort
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_TARGET_RADII = {"easy": 0.05, "hard": 0.015}


def _distance(traj: Trajectories) -> Tensor:
    return distance(traj.geom("finger").pos[..., :2], traj.geom("target").pos[..., :2])


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    reach = traj.model.geom("target").size[0] + traj.model.geom("finger").size[0]
    return tolerance(_distance(traj), 0, float(reach))


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"distance": _distance(traj), "effort": effort(traj)}


def make_task(variant: str) -> Task:
    """Return the task "easy" or "hard"."""
    model = load_model("reacher")
    model.geom("target").size[0] = _TARGET_RADII[variant]
    return Task(
        model,
        _cost,
        weights={"distance": 1.0, "effort": 0.001},
        control_dt=0.02,
        reward=_reward,
        settings={
            "samples": 1024,
            "horizon": 1.2,
            "knots": 10,
            "noise": 1.0,
            "exploration": 0.2,
            "overdrive": 2.0,
            "options": {"cem": {"elite_fraction": 0.01}},
        },
    )
