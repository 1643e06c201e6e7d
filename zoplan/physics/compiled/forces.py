"""Passive forces of joints, and forces that the user applies."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.kinematics import Configuration, Kinematics


def joint_damping(m: Description) -> np.ndarray:
    """The damping coefficient of each degree of freedom."""
    return sp.vector(m.dof_damping * m.enabled("DAMPER"))


def passive_force(m: Description, q: Configuration, qvel: np.ndarray) -> np.ndarray:
    """The joint forces of springs and dampers, [nv]."""
    force = -joint_damping(m) * qvel
    for joint in np.flatnonzero(m.jnt_stiffness * m.enabled("SPRING")):
        at = m.jnt_qposadr[joint]
        force[m.jnt_dofadr[joint]] -= m.jnt_stiffness[joint] * q.relative(at, m.qpos_spring[at])
    return force


def applied_force(m: Description, kin: Kinematics, xfrc_applied: np.ndarray) -> np.ndarray:
    """The joint forces of a (force, torque) at each body's centre of mass, [nv]."""
    wrenches = [sp.zeros(6)] * (m.nv + 1)
    for body, (dof, push) in enumerate(zip(m.body_dof, xfrc_applied.reshape(-1, 6), strict=True)):
        centre = kin.frame("inertial", body).offset
        wrenches[dof] = wrenches[dof] + sp.wrench(centre, push[:3], push[3:])
    return kin.joint_forces(wrenches)
