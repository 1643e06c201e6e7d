"""Boston Dynamics' Spot pushes a box to a goal, with a policy that was only trained to walk.

The policy and the robot's model are those of the package judo-rai, by the RAI Institute.
Try it with `zoplan run envs/spot_push --steps 200`. It needs `pip install onnx` and
`pip install --no-deps judo-rai==0.1.0`.
"""

import importlib.util
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan

from ..pushing import SETTINGS, pushing_terms

LEG = (0.12, 0.5, -1.0)
STANDING = np.array([LEG, LEG, LEG, LEG]) * [[1, 1, 1], [-1, 1, 1], [1, 1, 1], [-1, 1, 1]]
ARM_IN_TRAINING = (0.0, -0.9, 1.8, 0.0, -0.9, 0.0, -1.54)
ARM_STOWED = np.array([0.0, -3.11, 3.13, 1.56, 0.0, -1.56, 0.0])
HEIGHT = 0.52
# The policy lists the joints by their depth in the tree, and the arm's first at each depth.
BY_DEPTH = [joint for depth in range(3) for joint in (12 + depth, *range(depth, 12, 3))]
BY_DEPTH += [15, 16, 17, 18]


def package_file(name: str) -> Path:
    """Return the path of one of judo's files. Importing the package would need much more."""
    if (found := importlib.util.find_spec("judo")) is None or found.origin is None:
        raise ModuleNotFoundError("This task needs: pip install --no-deps judo-rai==0.1.0")
    return Path(found.origin).parent / "models" / name


def scene() -> mujoco.MjModel:
    """Return Spot and a box. The package lacks the meshes, so the collision shapes are shown."""
    spec = mujoco.MjSpec.from_file(str(package_file("xml/spot_box/robot.xml")))
    for element in [*(geom for geom in spec.geoms if geom.meshname), *spec.meshes]:
        spec.delete(element)
    spec.delete(spec.material("bdai"))
    spec.delete(spec.texture("bdai_texture"))
    for geom in spec.geoms:
        geom.group = 0
    joints = np.append(STANDING, ARM_STOWED)
    spec.add_key(qpos=[0, 0, HEIGHT, 1, 0, 0, 0, *joints, 1.3, 0, 0.254, 1, 0, 0, 0], ctrl=joints)
    return spec.compile()


policy = zoplan.load_policy(package_file("policies/spot_locomotion.onnx"))


def walk(state: Any, velocity: Tensor) -> dict[str, Tensor]:
    """Turn a forward, a leftward and a turning speed into the targets of the servos."""
    to_body = state.body("body").mat.T
    posture = velocity.new_tensor([*ARM_STOWED, *np.zeros(14), HEIGHT])
    angles = state.qpos[7:26] - np.append(STANDING, ARM_IN_TRAINING)
    motion = [to_body @ state.qvel[:3], state.qvel[3:6], -to_body[:, 2]]
    joints = [angles[BY_DEPTH], state.qvel[6:25][BY_DEPTH]]
    output = policy(torch.cat([*motion, velocity, posture, *joints, state.memory]))
    legs = 0.2 * output.reshape(3, 4).T + STANDING
    return {"ctrl": torch.cat([legs.flatten(), posture[:7]]), "memory": output}


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return pushing_terms(traj, "body", "box_body", params["goal"], reach=0.7)


task = zoplan.Task(
    scene(),
    cost,
    params={"goal": torch.tensor([2.5, 1.0])},
    control_dt=0.1,
    actions=zoplan.Actions(walk, [-0.7] * 3, 0.7, period=0.02, memory=12, rest=0.0),
    settings=SETTINGS,
)
