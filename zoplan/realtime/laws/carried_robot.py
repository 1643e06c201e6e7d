"""Finds the bodies of the robot whose drives compensate gravity themselves."""

import mujoco
import numpy as np

from zoplan.actuation.gravity_compensation import Compensation
from zoplan.actuation.static_controls import moment_arms
from zoplan.errors import some
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.robot import Robot

_EQUALITY = mujoco.mjtEq
_WRAP = mujoco.mjtWrap


def carried_robot(model: mujoco.MjModel, robot: Robot | None) -> Compensation:
    """Return the gravity compensation for `robot` and whatever is mounted on it.

    Without a `robot`, it covers every mechanism that has a drive.
    """
    if is_carrier(model):
        raise ValueError("drives_add_gravity is for MuJoCo models, and not for Dynamics.")
    is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
    driven = _driven(model, is_free)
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


def _driven(model: mujoco.MjModel, is_free: np.ndarray) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that an actuator moves.

    Those that it moves through tendons and linkages count too.
    """
    data = mujoco.MjData(model)
    with quiet_mujoco():
        mujoco.mj_fwdPosition(model, data)
    # A suction cup pulls on whatever it touches, but drives none of it.
    is_cup = model.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value
    moments = np.delete(moment_arms(model, data), model.actuator_outadr[is_cup], axis=0)
    driven = (np.abs(moments) > 1e-9).any(axis=0)
    groups = [_along_tendon(model, tendon) for tendon in range(model.ntendon)]
    groups += [_coupled(model, equality) for equality in np.flatnonzero(model.eq_active0).tolist()]
    for _ in groups:  # repeat, since one group may drive another
        for group in groups:
            if (group & driven).any():
                driven |= group & ~is_free
    return driven


def _coupled(model: mujoco.MjModel, equality: int) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that an equality couples."""
    kind = int(model.eq_type[equality])
    ends = [model.eq_obj1id[equality], model.eq_obj2id[equality]]
    if kind == _EQUALITY.mjEQ_JOINT:
        return np.isin(model.dof_jntid, ends)
    if kind == _EQUALITY.mjEQ_TENDON:
        return np.any([_along_tendon(model, end) for end in ends if end >= 0], axis=0)
    if kind in (_EQUALITY.mjEQ_CONNECT, _EQUALITY.mjEQ_WELD):
        at_sites = model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE
        return _between(model, model.site_bodyid[ends] if at_sites else np.array(ends))
    return np.zeros(model.nv, bool)


def _along_tendon(model: mujoco.MjModel, tendon: int) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that change a tendon's length."""
    path = model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon])
    kinds = model.wrap_type[path]
    ids = model.wrap_objid[path]
    joints, sites = (ids[kinds == kind.value] for kind in (_WRAP.mjWRAP_JOINT, _WRAP.mjWRAP_SITE))
    return np.isin(model.dof_jntid, joints) | _between(model, model.site_bodyid[sites])


def _between(model: mujoco.MjModel, bodies: np.ndarray) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that move some of the bodies, but not all."""
    moves = np.zeros((len(bodies), model.nv), bool)
    for row, body in zip(moves, bodies.tolist(), strict=True):
        while body:
            row |= model.dof_bodyid == body
            body = model.body_parentid[body]
    return np.asarray(moves.any(axis=0) & ~moves.all(axis=0))
