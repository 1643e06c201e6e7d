"""A round robot that pushes a ball to a goal. Try it with `zoplan run envs/dribbler`."""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def miss(traj: zoplan.Trajectories) -> Tensor:
    return zoplan.costs.distance(traj.body("ball").pos, traj.site("goal").pos)


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    gap = (traj.body("ball").pos - traj.body("robot").pos).square().sum(dim=-1)
    return {"miss": miss(traj), "stay near": gap}


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    return (miss(traj) < params["tolerance"]).float()


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    params={"tolerance": 0.05},
    weights={"stay near": 0.3},
    control_dt=0.02,
    reward=reward,
)
