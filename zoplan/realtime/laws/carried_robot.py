"""Finds the bodies of the robot whose drives compensate gravity themselves."""

import mujoco
import numpy as np

from zoplan.actuation.couplings import with_couplings
from zoplan.actuation.gravity_compensation import Compensation
from zoplan.actuation.static_controls import moved_directly
from zoplan.errors import some
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.robot import Robot


def carried_robot(model: mujoco.MjModel, robot: Robot | None) -> Compensation:
    """Return the gravity compensation for `robot` and whatever is mounted on it.

    Without a `robot`, it covers every mechanism that has a drive.
    """
    if is_carrier(model):
        raise ValueError("drives_add_gravity is for MuJoCo models, and not for Dynamics.")
    is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
    driven = _driven(model)
    own = driven
    if robot is not None:
        names = {robot.model.joint(joint).name for joint in range(robot.model.njnt)} - {""}
        own = np.array([model.joint(joint).name in names for joint in model.dof_jntid], bool)
        if not own.any():
            raise ValueError("The task's model has no joint with the name of one of the robot's.")
    trees = model.dof_treeid[own]
    own = np.isin(model.dof_treeid, trees)
    for wrong, need in (
        (own & is_free, "a fixed base, and this robot floats on"),
        (own & ~driven, "a drive for each of the robot's joints, and these have none"),
    ):
        joints = np.unique(model.dof_jntid[wrong]).tolist()
        if joints:
            listed = some([model.joint(joint).name or f"joint {joint}" for joint in joints])
            raise ValueError(f"drives_add_gravity needs {need}: {listed}.")
    return Compensation(np.isin(model.body_treeid, trees), np.unique(model.dof_jntid[own]))


def _driven(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that an actuator moves, even indirectly."""
    data = mujoco.MjData(model)
    with quiet_mujoco():
        mujoco.mj_fwdPosition(model, data)
    return np.asarray(with_couplings(model, moved_directly(model, data)).any(axis=0))
