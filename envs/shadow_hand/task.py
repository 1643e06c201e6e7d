"""Gymnasium-Robotics' Shadow Hand, which turns its block to one goal orientation after another.

The model, the control period and the test of success are those of that package's
HandManipulateBlockRotateZ and RotateXYZ. The scene adds a camera, and changes only the block
that shows the goal. That touches nothing, and becomes a mocap body beside the hand. Every 5 s it
turns about the vertical. For a goal of your own, set `task.mocap["target"]` to a quaternion.
Try it with `zoplan run envs/shadow_hand`. It needs `pip install ".[examples]"`.
"""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

THRESHOLD = 0.1  # radians
NEAR = 0.4  # angles below this count for more, or the hand would stop just short of the goal
SECONDS_PER_GOAL = 5.0


def scene() -> mujoco.MjModel:
    package = importlib.util.find_spec("gymnasium_robotics")  # only its data is read
    if package is None or package.origin is None:
        raise ModuleNotFoundError('The Shadow Hand needs pip install ".[examples]".')
    path = Path(package.origin).parent / "envs/assets/hand/manipulate_block.xml"
    spec = mujoco.MjSpec.from_file(str(path))
    spec.delete(spec.joint("target:joint"))
    spec.body("target").mocap = True
    spec.body("target").pos = (1.15, 0.87, 0.2)
    spec.worldbody.add_camera(pos=(1.07, 0.58, 0.42), xyaxes=(1, 0, 0, 0, 0.6, 0.8))
    return spec.compile()


@functools.lru_cache(maxsize=4)
def nth_goal(number: int) -> np.ndarray:
    half = np.random.default_rng(number).uniform(-np.pi, np.pi) / 2
    return np.array([np.cos(half), 0, 0, np.sin(half)])


def angle(traj: zoplan.Trajectories, goal: Tensor) -> Tensor:
    """Return the angle to the goal. As in the package, q and -q are a full turn apart."""
    return 2 * (traj.joint("object:joint").qpos[..., 3:] * goal).sum(dim=-1).clamp(-1, 1).acos()


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    pos = traj.joint("object:joint").qpos[..., :3]
    away = costs.distance(pos, params["palm"])
    to_go = angle(traj, traj.initial.body("target").quat)  # the next goal is not known in advance
    middle = traj.ctrl.new_tensor(traj.model.actuator_ctrlrange.mean(axis=1))
    return {
        "angle": to_go,
        "arrival": to_go.clamp_max(NEAR),
        "centred": away.square(),
        "dropping": (away - params["radius"]).clamp_min(0),
        "posture": (traj.ctrl - middle).square().sum(dim=-1),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    return (angle(traj, traj.body("target").quat) < THRESHOLD).to(torch.float32)


task = zoplan.Task(
    scene(),
    cost,
    params={"palm": np.array([1.0, 0.885, 0.17]), "radius": 0.03},
    weights={"arrival": 2.0, "centred": 200.0, "dropping": 50.0, "posture": 0.01},
    control_dt=0.04,
    reward=reward,
    mocap={"target": lambda time: nth_goal(int(time // SECONDS_PER_GOAL))},
    settings={
        "sampler": "mppi",
        "samples": 96,
        "horizon": 0.56,
        "timestep": 0.01,
        "knots": 8,
        "noise": 0.6,
        "exploration": 0.8,
    },
)
