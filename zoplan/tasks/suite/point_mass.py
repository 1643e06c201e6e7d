"""A point mass that should move to the middle of its plane."""

from typing import Any

from torch import Tensor

from zoplan.costs import distance, effort
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import calmness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _distance(traj: Trajectories) -> Tensor:
    return distance(traj.geom("pointmass").pos, traj.geom("target").pos)


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    radius = float(traj.model.geom("target").size[0])
    return tolerance(_distance(traj), 0, radius, margin=radius) * calmness(traj)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"distance": _distance(traj), "effort": effort(traj)}


def make_task(variant: str) -> Task:
    """Return the task "easy"."""
    return Task(
        load_model("point_mass"),
        _cost,
        weights={"distance": 1.0, "effort": 0.005},
        control_dt=0.02,
        reward=_reward,
        settings={
            "samples": 256,
            "horizon": 1.0,
            "knots": 5,
            "noise": 1.0,
            "exploration": 0.2,
            "overdrive": 2.0,
        },
    )
