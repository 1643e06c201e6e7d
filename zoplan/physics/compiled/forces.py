"""Passive forces of joints, tendons and fluids, and forces that the user applies."""

import math

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.dynamics import gravity
from zoplan.physics.compiled.kinematics import Configuration, Kinematics, quaternion_address
from zoplan.physics.compiled.tendons import tendon_length


def joint_damping(m: Description) -> np.ndarray:
    """The damping coefficient of each degree of freedom."""
    return sp.vector(m.dof_damping * m.enabled("DAMPER"))


def is_passive_on(m: Description) -> bool:
    """MuJoCo drops all passive forces when both springs and dampers are disabled."""
    return m.enabled("SPRING") or m.enabled("DAMPER")


def tendon_dampers(kin: Kinematics, q: Configuration) -> list[tuple[np.ndarray, Value]]:
    """The Jacobian [nv] and the damping coefficient of each damped tendon."""
    damping = kin.m.tendon_damping * kin.m.enabled("DAMPER")
    return [(tendon_length(kin, q, t).jacobian, float(damping[t])) for t in np.flatnonzero(damping)]


def passive_force(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> np.ndarray:
    """The joint forces of springs, dampers and the fluid, [nv]."""
    m = kin.m
    force = -joint_damping(m) * qvel
    for joint in np.flatnonzero(m.jnt_stiffness * m.enabled("SPRING")):
        stretch, dof = _stretch(m, q, joint), m.jnt_dofadr[joint]
        force[dof : dof + len(stretch)] -= stretch * float(m.jnt_stiffness[joint])
    for tendon in np.flatnonzero(m.tendon_stiffness * m.enabled("SPRING")):
        length = tendon_length(kin, q, tendon)
        excess = length.value - clip(length.value, *m.tendon_lengthspring[tendon])
        force -= length.jacobian * (excess * float(m.tendon_stiffness[tendon]))
    for jacobian, damping in tendon_dampers(kin, q):
        force -= jacobian * (jacobian @ qvel * damping)
    if (m.density or m.viscosity) and is_passive_on(m):
        force += _fluid_force(kin, qvel)
    return force


def _stretch(m: Description, q: Configuration, joint: int) -> np.ndarray:
    start, quat = m.jnt_qposadr[joint], quaternion_address(m, joint)
    scalars = range(start, start + 1 if quat is None else quat)
    stretch = [q.relative(at, m.qpos_spring[at]) for at in scalars]
    if quat is not None:
        rest = sp.quat_inverse(sp.snap(m.qpos_spring[quat : quat + 4]))
        stretch += list(sp.rotation_vector(sp.quat_product(rest, q.change[quat : quat + 4])))
    return sp.vector(stretch)


def _fluid_force(kin: Kinematics, qvel: np.ndarray) -> np.ndarray:
    """Drag on the box that has each body's inertia, and viscous resistance on a like sphere."""
    m, velocities = kin.m, kin.motions(qvel)
    pushes = sp.zeros(m.nbody, 6)
    for body, dof in enumerate(m.body_dof):
        if dof < 0 or m.body_mass[body] < sp.TINY:
            continue
        frame, moments = kin.frame("inertial", body), m.body_inertia[body]
        half = np.sqrt(1.5 * np.maximum(sp.TINY, moments.sum() - 2 * moments) / m.body_mass[body])
        speed = (sp.at_point(velocities[dof], frame.offset) - sp.vector(m.wind)) @ frame.mat
        spin = velocities[dof][:3] @ frame.mat
        drag = sp.vector(2 * m.density * half.prod() / half) * abs(speed)
        twist = sp.vector(m.density * half * ((half**4).sum() - half**4) / 2) * abs(spin)
        drag += float(6 * math.pi * m.viscosity * half.mean())
        twist += float(8 * math.pi * m.viscosity * half.mean() ** 3)
        pushes[body] = -sp.spatial(frame.mat @ (drag * speed), frame.mat @ (twist * spin))
    return applied_force(kin, pushes)


def gravity_compensation(kin: Kinematics) -> np.ndarray:
    """The joint forces that carry each body's `gravcomp` share of its weight, [nv]."""
    m = kin.m
    masses = sp.vector(m.body_mass * m.body_gravcomp * is_passive_on(m))
    return applied_force(kin, np.hstack([-np.outer(masses, gravity(m)), sp.zeros(m.nbody, 3)]))


def applied_force(kin: Kinematics, xfrc_applied: np.ndarray) -> np.ndarray:
    """The joint forces of a (force, torque) at each body's centre of mass, [nv]."""
    wrenches, pushes = [sp.zeros(6)] * (kin.m.nv + 1), xfrc_applied.reshape(-1, 6)
    for body, (dof, push) in enumerate(zip(kin.m.body_dof, pushes, strict=True)):
        centre = kin.frame("inertial", body).offset
        wrenches[dof] = wrenches[dof] + sp.wrench(centre, push[:3], push[3:])
    return kin.joint_forces(wrenches)
