"""Which bodies of a scene are the robot whose drives add gravity themselves."""

import mujoco
import numpy as np

from zoplan.actuation.gravity_compensation import Compensation
from zoplan.actuation.static_controls import moment_arms
from zoplan.errors import some
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.robot import Robot

_EQUALITY, _WRAP = mujoco.mjtEq, mujoco.mjtWrap


def carried_robot(model: mujoco.MjModel, robot: Robot | None) -> Compensation:
    """The `robot` and what is mounted on it, or else every mechanism that has a drive."""
    if is_carrier(model):
        raise ValueError("drives_add_gravity is for MuJoCo models, and not for Dynamics.")
    is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
    driven = own = _driven(model, is_free)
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
        if joints := np.unique(model.dof_jntid[wrong]).tolist():
            listed = some([model.joint(joint).name or f"joint {joint}" for joint in joints])
            raise ValueError(f"drives_add_gravity needs {need}: {listed}.")
    return Compensation(np.isin(model.body_treeid, trees), np.unique(model.dof_jntid[own]))


def _driven(model: mujoco.MjModel, is_free: np.ndarray) -> np.ndarray:
    """The degrees of freedom [nv] that an actuator moves, also through tendons and linkages."""
    data = mujoco.MjData(model)
    with quiet_mujoco():
        mujoco.mj_fwdPosition(model, data)
    # A suction cup pulls on whatever it touches, but drives none of it.
    is_cup = model.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value
    moments = np.delete(moment_arms(model, data), model.actuator_outadr[is_cup], axis=0)
    driven = (np.abs(moments) > 1e-9).any(axis=0)
    groups = [_along_tendon(model, tendon) for tendon in range(model.ntendon)]
    groups += [_tied(model, tie) for tie in np.flatnonzero(model.eq_active0).tolist()]
    for _ in groups:  # each may pass it on to another
        for group in groups:
            if (group & driven).any():
                driven |= group & ~is_free
    return driven


def _tied(model: mujoco.MjModel, tie: int) -> np.ndarray:
    """The degrees of freedom [nv] that an equality couples."""
    kind, ends = int(model.eq_type[tie]), [model.eq_obj1id[tie], model.eq_obj2id[tie]]
    if kind == _EQUALITY.mjEQ_JOINT:
        return np.isin(model.dof_jntid, ends)
    if kind == _EQUALITY.mjEQ_TENDON:
        return np.any([_along_tendon(model, end) for end in ends if end >= 0], axis=0)
    if kind in (_EQUALITY.mjEQ_CONNECT, _EQUALITY.mjEQ_WELD):
        at_sites = model.eq_objtype[tie] == mujoco.mjtObj.mjOBJ_SITE
        return _between(model, model.site_bodyid[ends] if at_sites else np.array(ends))
    return np.zeros(model.nv, bool)


def _along_tendon(model: mujoco.MjModel, tendon: int) -> np.ndarray:
    """The degrees of freedom [nv] that change its length."""
    path = model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon])
    kinds, ids = model.wrap_type[path], model.wrap_objid[path]
    joints, sites = (ids[kinds == kind.value] for kind in (_WRAP.mjWRAP_JOINT, _WRAP.mjWRAP_SITE))
    return np.isin(model.dof_jntid, joints) | _between(model, model.site_bodyid[sites])


def _between(model: mujoco.MjModel, bodies: np.ndarray) -> np.ndarray:
    """The degrees of freedom [nv] that move some of the bodies, but not all."""
    moves = np.zeros((len(bodies), model.nv), bool)
    for row, body in zip(moves, bodies.tolist(), strict=True):
        while body:
            row |= model.dof_bodyid == body
            body = model.body_parentid[body]
    return np.asarray(moves.any(axis=0) & ~moves.all(axis=0))
