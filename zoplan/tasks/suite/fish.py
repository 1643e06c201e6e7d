"""A fish that should right itself, or bring its mouth to a target."""

from typing import Any

from torch import Tensor

from zoplan.costs import distance
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import uprightness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _distance(traj: Trajectories) -> Tensor:
    return distance(traj.geom("mouth").pos, traj.geom("target").pos)


def _upright_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(uprightness(traj, "root"), 1, 1, margin=1)


def _swim_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    reach = float(traj.model.geom("mouth").size[0] + traj.model.geom("target").size[0])
    is_there = tolerance(_distance(traj), 0, reach, margin=2 * reach)
    return (7 * is_there + (uprightness(traj, "root") + 1) / 2) / 8


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    ahead = traj.geom("mouth").pos - traj.joint("root").qpos[..., :3]
    wanted = traj.geom("target").pos - traj.joint("root").qpos[..., :3]
    return {
        "distance": _distance(traj).clamp(min=params["near"]),
        "heading": -(ahead * wanted).sum(dim=-1) / (ahead.norm(dim=-1) * wanted.norm(dim=-1)),
        "upright": 1 - uprightness(traj, "root"),
    }


def make_task(variant: str) -> Task:
    """Return the task "upright" or "swim"."""
    swims = variant == "swim"
    return Task(
        load_model("fish"),
        _cost,
        params={"near": 0.03},
        weights={
            "distance": 1.0 * swims,
            "heading": 0.05 * swims,
            "upright": 0.005 if swims else 1,
        },
        control_dt=0.04,
        reward=_swim_reward if swims else _upright_reward,
        settings={
            "samples": 224 if swims else 128,
            "iterations": 2 if swims else 1,
            "exploration": 0.8 if swims else 0.5,
            "horizon": 2.0 if swims else 0.8,
            "timestep": 0.01,
            "knots": 26 if swims else 8,
            "noise": 2.0,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.03, "momentum": 0.3}},
        },
    )
