"""Passive forces of joints, tendons and fluids, and forces that the user applies."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value, maximum, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.fluids import fluid_force, is_passive_on
from zoplan.physics.compiled.smooth.kinematics import Configuration, Kinematics, quaternion_address
from zoplan.physics.compiled.smooth.rigid_body import gravity
from zoplan.physics.compiled.smooth.tendons import is_along_one_chain, tendon_length


class _Tension(NamedTuple):
    """A tendon's Jacobian [nv], its passive pull, and the damping that implicitfast integrates."""

    jacobian: np.ndarray
    force: Value
    damping: Value


def joint_damping(m: Description, qvel: np.ndarray, is_slope: bool = False) -> np.ndarray:
    """Return each damper's force over its velocity, or else that force's slope, [nv]."""
    terms = np.column_stack([m.dof_damping, m.dof_dampingpoly]) + m.dof_reflected[:, 1:]
    terms = terms * m.enabled("DAMPER")
    return sp.vector(_rate(own, abs(v), is_slope) for own, v in zip(terms, qvel, strict=True))


def _rate(terms: np.ndarray, x: Value, is_slope: bool = False) -> Value:
    """Return a polynomial force over `x`, or else its slope. The linear term comes first."""
    rate = sp.scalar(terms[0])
    for degree in sp.nonzero(terms[1:]):
        term = math.prod([x] * (degree + 1)) * sp.scalar(terms[degree + 1])
        rate = rate + term * (1.0 + (degree + 1) * is_slope)
    return rate


def tendon_tensions(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> Iterator[_Tension]:
    """Yield the tension of each tendon that has a spring or a damper."""
    m = kin.m
    springs = np.column_stack([m.tendon_stiffness, m.tendon_stiffnesspoly]) * m.enabled("SPRING")
    dampers = np.column_stack([m.tendon_damping, m.tendon_dampingpoly]) + m.tendon_reflected[:, 1:]
    dampers = dampers * m.enabled("DAMPER")
    for t in (t for t in range(len(springs)) if sp.nonzero([*springs[t], *dampers[t]])):
        length, (low, high) = tendon_length(kin, q, t), m.tendon_lengthspring[t]
        stretch = length.value - clip(length.value, low, high)
        spring = stretch * _rate(springs[t], stretch)
        velocity = length.jacobian @ qvel
        drag, slope = velocity * _rate(dampers[t], abs(velocity)), 1.0
        if m.tendon_type[t] == mujoco.mjtTendon.mjTENDON_SPATIAL and low == 0 < high:
            # A cable only pulls, with at most three times the force of its spring.
            spring = maximum(spring, 0.0)
            most = spring * select(drag > 0.0, 2.0, 1.0)
            share = most / sp.norm(sp.vector([most, drag]))
            drag, slope = drag * share, share * share * share
        slope = slope * _rate(dampers[t], abs(velocity), is_slope=True)
        yield _Tension(length.jacobian, spring + drag, slope if is_along_one_chain(m, t) else 0.0)


def passive_force(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> np.ndarray:
    """Return the joint forces of springs, dampers and the fluid, [nv]."""
    m = kin.m
    force = -joint_damping(m, qvel) * qvel
    springs = np.column_stack([m.jnt_stiffness, m.jnt_stiffnesspoly]) * m.enabled("SPRING")
    for joint in (joint for joint, terms in enumerate(springs) if sp.nonzero(terms)):
        stretches, first = _stretch(m, q, joint), m.jnt_dofadr[joint]
        # A turn, or the shift of a free joint, is one spring.
        for k in range(0, len(stretches), 3):
            stretch, dof = stretches[k : k + 3], first + k
            size = stretch[0] if len(stretch) == 1 else sp.norm(stretch)
            force[dof : dof + len(stretch)] -= stretch * _rate(springs[joint], size)
    for tension in tendon_tensions(kin, q, qvel):
        force -= tension.jacobian * tension.force
    return force + fluid_force(kin, qvel)


def _stretch(m: Description, q: Configuration, joint: int) -> np.ndarray:
    start, quat = m.jnt_qposadr[joint], quaternion_address(m, joint)
    scalars = range(start, start + 1 if quat is None else quat)
    stretch = [q.relative(at, m.qpos_spring[at]) for at in scalars]
    if quat is not None:
        rest = sp.quat_inverse(sp.snap(m.qpos_spring[quat : quat + 4]))
        stretch += list(sp.rotation_vector(sp.quat_product(rest, q.change[quat : quat + 4])))
    return sp.vector(stretch)


def gravity_compensation(kin: Kinematics) -> np.ndarray:
    """Return the joint forces that carry each body's `gravcomp` share of its weight, [nv]."""
    m = kin.m
    masses = sp.vector(m.body_mass * m.body_gravcomp * is_passive_on(m))
    return applied_force(kin, np.hstack([-np.outer(masses, gravity(m)), sp.zeros(m.nbody, 3)]))


def applied_force(kin: Kinematics, xfrc_applied: np.ndarray) -> np.ndarray:
    """Return the joint forces of a (force, torque) at each body's centre of mass, [nv]."""
    wrenches, pushes = [sp.zeros(6)] * (kin.m.nv + 1), xfrc_applied.reshape(-1, 6)
    for body, (dof, push) in enumerate(zip(kin.m.body_dof, pushes, strict=True)):
        centre = kin.frame("inertial", body).arm
        wrenches[dof] = wrenches[dof] + sp.wrench(centre, push[:3], push[3:])
    return kin.joint_forces(wrenches)
