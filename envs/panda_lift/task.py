"""A Panda that grasps a box, lifts it and holds it, planning with all of its contacts.

Try it with `zoplan run envs/panda_lift`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

HOME = np.array([0.0, 0.1, 0.0, -2.2, 0.0, 2.3, 0.785])
REACH = 0.6  # how far a joint's setpoint may be from home
STIFFNESS = (1500, 2000, 1500, 1500, 250, 250, 150)
OPEN = 0.04  # a finger's position when the gripper is open
HALF_BOX = 0.02
BOX_MASS = 0.1
BOX_START = (0.52, 0.06, HALF_BOX)

robot = zoplan.load_urdf("package://example-robot-data/robots/panda_description/urdf/panda.urdf")


def scene_spec() -> mujoco.MjSpec:
    spec = robot.spec.copy()
    shape = mujoco.mjtGeom
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    *arm, gripper = spec.actuators
    for motor, middle, kp in zip(arm, HOME, STIFFNESS, strict=True):
        motor.set_to_position(kp=kp, kv=0.06 * kp)
        motor.ctrlrange = (middle - REACH, middle + REACH)
    gripper.set_to_position(kp=600, kv=30)
    gripper.ctrlrange = (0, OPEN)
    for joint in spec.joints:
        joint.armature = 0.1  # the rotors, which a URDF has no place for
    for body in spec.bodies[1:]:
        body.gravcomp = 1  # as the real robot's own controller does
    world = spec.worldbody
    world.add_light(pos=(0, 0, 3))
    world.add_geom(name="floor", type=shape.mjGEOM_PLANE, size=(1.5, 1.5, 0.1))
    inertial = {
        "mass": BOX_MASS,
        "inertia": [BOX_MASS * 2 / 3 * HALF_BOX**2] * 3,
        "ipos": (0, 0, 0),
    }
    box = world.add_body(name="box", pos=BOX_START, explicitinertial=True, **inertial)
    box.add_freejoint()
    box.add_geom(name="box", type=shape.mjGEOM_BOX, size=[HALF_BOX] * 3, rgba=(1, 0.4, 0, 1))
    spec.add_key(qpos=[*HOME, OPEN, OPEN, *BOX_START, 1, 0, 0, 0], ctrl=[*HOME, OPEN])
    return spec


def grasp(initial: zoplan.Trajectories) -> tuple[float, float]:
    """Return how far a finger is open, and how far the hand is from the box, in metres."""
    offset = initial.body("panda_hand_tcp").pos - initial.body("box").pos
    return float(initial.qpos[..., 7]), float(offset.norm())


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    # The present state decides the phase. A switch inside the horizon would be a barrier.
    opening, reach = grasp(traj.initial)
    is_closed = opening < 0.03
    grips = reach < 0.015 + 0.02 * is_closed
    hand = traj.body("panda_hand_tcp")
    box = traj.body("box")
    offset = hand.pos - box.pos
    aside = costs.distance(offset[..., :2], 0.0)
    above = (offset[..., 2] - (2 * aside - 0.02).clamp(0, 0.06)).abs()  # the hand comes from above
    return {
        "reach": aside + above,
        "gripper": (traj.ctrl[..., 7] - (0.0 if grips else OPEN)).abs(),
        "pointing down": (hand.mat[..., :2, 2].square().sum(dim=-1)),
        "square to the box": (hand.mat[..., 0] * box.mat[..., 1]).sum(dim=-1).square(),
        "carry": costs.distance(box.pos, params["goal"]) * (grips and is_closed),
        "speed": traj.qvel[..., :7].square().sum(dim=-1),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    return (costs.distance(traj.body("box").pos, params["goal"]) < 0.03).to(torch.float32)


task = zoplan.Task(
    scene_spec().compile(),
    cost,
    params={"goal": np.array([0.5, 0.0, 0.2])},
    weights={"reach": 3.0, "gripper": 2.0, "pointing down": 2.0, "carry": 2.0, "speed": 0.01},
    control_dt=0.02,
    reward=reward,
    settings={
        "samples": 96,
        "horizon": 0.3,
        "timestep": 0.01,
        "knots": 3,
        "noise": [0.02] * 7 + [0.3],
        "controller": {"safe": "hold"},
    },
)
