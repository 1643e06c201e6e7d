"""A Unitree G1 that walks at a commanded velocity, on the plain cost of envs/walking.py.

It holds its heading, and catches itself with its legs and arms if it is pushed.
Try it with `zoplan run envs/g1`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import zoplan

from ..heading import update
from ..walking import velocity_error, walking_terms
from .robot import SOLES, scene


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return walking_terms(traj, params, SOLES)


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    is_up = traj.body("pelvis").pos[..., 2] > 0.5
    return torch.exp(-velocity_error(traj, params) / 0.5**2) * is_up


task = zoplan.Task(
    scene(),
    cost,
    params={"velocity": np.array([0.5, 0.0, 0.0]), "height": 0.74, "period": 0.7, "lift": 0.06},
    weights={
        "velocity": 4.0,
        "heading": 8.0,
        "height": 100.0,
        "upright": 12.0,
        "posture": 0.35,
        "joint speed": 0.004,
        "scuffing": 0.02,
    },
    control_dt=0.04,
    reward=reward,
    update=update,
    settings={"samples": 1, "horizon": 0.48, "timestep": 0.01},
)
