"""The Go2 of envs/go2, which walks across a height field of hills and bumps.

Try it with `zoplan run envs/go2_rough`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import torch
from torch import Tensor

import zoplan

from ..go2.robot import FEET, robot_spec
from ..go2.task import task as on_flat_ground
from ..heading import update
from ..walking import velocity_error, walking_terms
from .terrain import above_ground, with_hills


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return walking_terms(traj, params, FEET, above_ground)


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    is_up = above_ground(traj.body("base").pos) > 0.2
    return torch.exp(-velocity_error(traj, params) / 0.25**2) * is_up


task = zoplan.Task(
    with_hills(robot_spec()).compile(),
    cost,
    params=on_flat_ground.params | {"lift": 0.09},
    weights=dict(on_flat_ground.weights),
    control_dt=0.02,
    reward=reward,
    update=update,
    settings=dict(on_flat_ground.settings),
)
