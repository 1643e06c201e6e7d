"""Checks that the MuJoCo and Pinocchio models describe the same robot."""

import mujoco
import numpy as np

from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.joint_map import JointMap
from zoplan.robots.pin import import_pinocchio
from zoplan.robots.robot import Robot

TOLERANCE = 1e-6
_POSES = 5


def disagreement(robot: Robot) -> dict[str, float]:
    """Return how far the "gravity" torques and the "mass" matrices of the two models differ.

    Each difference is relative to the largest entry.
    """
    pinocchio = import_pinocchio()
    model = robot.model
    other = robot.pinocchio
    joints = JointMap(model, other)
    data = mujoco.MjData(model)
    other_data = other.createData()
    random = np.random.default_rng(0)
    mass = np.empty((model.nv, model.nv))
    worst = {"gravity": 0.0, "mass": 0.0}
    for _ in range(_POSES if model.nv else 0):
        mujoco.mj_integratePos(model, data.qpos, random.uniform(-1, 1, model.nv), 1.0)
        with quiet_mujoco():
            for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_makeM):
                stage(model, data)
            mujoco.mj_rne(model, data, 0, data.qfrc_bias)
        mujoco.mj_fullM(model, data, mass)
        q = joints.configuration(data.qpos)
        change = np.array([joints.velocity(data.qpos, unit) for unit in np.eye(model.nv)])
        upper = np.triu(np.atleast_2d(pinocchio.crba(other, other_data, q)))
        pairs = {
            "gravity": (data.qfrc_bias, pinocchio.computeGeneralizedGravity(other, other_data, q)),
            "mass": (mass, (upper + np.triu(upper, 1).T) @ change.T),
        }
        for name, (ours, theirs) in pairs.items():
            # Where gravity has no lever, both torques are rounding noise.
            scale = max(np.abs(theirs).max(), np.abs(mass).max() * (name == "gravity"), 1e-9)
            worst[name] = max(worst[name], float(np.abs(ours - change @ theirs).max() / scale))
    return worst
