"""A Panda whose hand follows a goal from one side of a post to the other.

Try it with `zoplan run envs/panda`. It needs `pip install ".[examples]"`.
"""

import math
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

HOME = np.array([0.0, -0.5, 0.0, -1.9, 0.0, 1.5, 0.785])
RAD_IN_M = 0.3  # about how far a joint's radian moves the hand
FOREARM = ["panda_link5", "panda_link6", "panda_link7", "panda_hand", "fingers"]
ARM = ["panda_link3", "panda_link4", *FOREARM]

robot = zoplan.load_urdf("package://example-robot-data/robots/panda_description/urdf/panda.urdf")
JOINTS = [f"panda_joint{number}" for number in range(1, 8)]
SPEEDS = {joint: 0.65 * robot.velocity_limits[joint] for joint in JOINTS}


def scene() -> mujoco.MjModel:
    spec = robot.spec.copy()
    spec.option.timestep = 0.001
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    # The gripper stays closed.
    for part in (*spec.equalities, spec.actuator("panda_finger_joint1"), *spec.joints[7:]):
        spec.delete(part)
    for joint in spec.joints:
        joint.armature = 0.1  # the rotors, which a URDF has no place for
    shape = mujoco.mjtGeom
    world = spec.worldbody
    marker = {"contype": 0, "conaffinity": 0}
    fingers = {"name": "fingers", "pos": (0, 0, 0.085), "size": (0.04, 0, 0), "group": 3}
    spec.body("panda_hand").add_geom(**fingers, **marker)
    world.add_light(pos=(0, 0, 3))
    world.add_geom(name="floor", type=shape.mjGEOM_PLANE, size=(1.5, 1.5, 0.1))
    post = {"size": (0.05, 0, 0), "fromto": (0.5, 0, 0, 0.5, 0, 0.35), "rgba": (1, 0.4, 0, 1)}
    world.add_geom(name="post", type=shape.mjGEOM_CAPSULE, **post)
    spec.add_key(name="home", qpos=HOME)
    return spec.compile()


def miss(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    """Return the distance from the goal. Without a given goal, one swings from side to side."""
    goal = params["goal"]
    if params.get("joint_goal") is not None:  # as from a JointTrajectory
        return RAD_IN_M * costs.distance(traj.qpos, params["joint_goal"])
    if goal is None:
        swing = (2 * math.pi / params["period"] * traj.time[0]).sin()[:, None]
        goal = swing.new_tensor([0.5, 0.0, 0.25]) + swing * swing.new_tensor([0.0, 0.4, 0.0])
    return costs.distance(traj.body("panda_hand_tcp").pos, goal)


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Any]:
    post = costs.clearance(traj, ARM, "post")
    others = costs.clearance(traj, FOREARM, ["floor", "panda_link1", "panda_link2"])
    return {
        "miss": miss(traj, params),
        "posture": costs.distance(traj.qpos, HOME).square(),
        "speed": traj.qvel.square().sum(dim=-1),
        # Past its straight pose the elbow bends the wrong way, and soon sticks at its limit.
        "locked elbow": (traj.qpos[..., 3] + 0.5).clamp_min(0),
        "wide berth": (0.06 - post).clamp_min(0).square(),
        "collision": costs.Constraint(params["margin"] - torch.minimum(post, others)),
        "folded wrist": costs.Constraint(0.76 - traj.qpos[..., 5]),  # the hand would hit the arm
        "joint limits": costs.Constraint(costs.joint_limits(traj, margin=0.08)),
        "speed limits": costs.Constraint(costs.velocity_limits(traj, SPEEDS)),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    return (miss(traj, params) < 0.01).float()


task = zoplan.Task(
    scene(),
    cost,
    params={"goal": None, "joint_goal": None, "period": 12.0, "margin": 0.01},
    weights={
        "posture": 0.001,
        "speed": 0.002,
        "locked elbow": 0.2,
        "wide berth": 20.0,
        "speed limits": 0.02,
    },
    control_dt=0.02,
    reward=reward,
    settings={
        "sampler": "cem",
        "samples": 160,
        "horizon": 0.6,
        "timestep": 0.02,
        "knots": 4,
        "noise": 0.05,
        # Soft enough for a loop of 250 Hz with a delay of 4 ms.
        "kp": [100, 200, 100, 150, 50, 50, 40],
        "kd": [8, 16, 8, 12, 4.5, 4.5, 4],
        "controller": {
            "robot": robot,
            "feedforward": "gravity",
            "safe": "hold",
            # Make this True for a real Panda or FR3, and for any arm that floats at zero torque.
            "drives_add_gravity": False,
        },
    },
)
