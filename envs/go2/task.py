"""A Unitree Go2 that walks at a commanded velocity, on the plain cost of envs/walking.py.

It holds its heading, which turns at the commanded rate.
At zero velocity it stands still, as it does under the ROS 2 node until `cmd_vel` says otherwise.
Try it with `zoplan run envs/go2`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan

from ..heading import update
from ..walking import velocity_error, walking_terms
from .robot import FEET, robot_spec


def scene() -> mujoco.MjModel:
    spec = robot_spec()
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 0.1))
    return spec.compile()


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return walking_terms(traj, params, FEET)


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    is_up = traj.body("base").pos[..., 2] > 0.2
    return torch.exp(-velocity_error(traj, params) / 0.25**2) * is_up


task = zoplan.Task(
    scene(),
    cost,
    params={"velocity": np.array([0.5, 0.0, 0.0]), "height": 0.32, "period": 0.4, "lift": 0.07},
    weights={
        "velocity": 4.0,
        "heading": 8.0,
        "height": 100.0,
        "upright": 12.0,
        "posture": 0.35,
        "joint speed": 0.001,
        "scuffing": 0.1,
    },
    control_dt=0.02,
    reward=reward,
    update=update,
    settings={"samples": 1, "timestep": 0.01, "controller": {"safe": "hold"}},
)
