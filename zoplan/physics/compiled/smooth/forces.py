"""Passive forces of joints, tendons and fluids, and forces that the user applies."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, power
from zoplan.physics.compiled.codegen.symbols import Value, maximum, select, sqrt
from zoplan.physics.compiled.model.description import Description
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
    damping = sp.vector(m.dof_damping * m.enabled("DAMPER"))
    for degree, coefficients in enumerate(m.dof_dampingpoly.T * m.enabled("DAMPER"), start=1):
        for dof in sp.nonzero(coefficients):
            term = math.prod([abs(qvel[dof])] * degree) * sp.scalar(coefficients[dof])
            damping[dof] = damping[dof] + term * (1.0 + degree * is_slope)
    return damping


def is_passive_on(m: Description) -> bool:
    """Return whether there are passive forces. Disabling both springs and dampers ends all."""
    return m.enabled("SPRING") or m.enabled("DAMPER")


def tendon_tensions(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> Iterator[_Tension]:
    """Yield the tension of each tendon that has a spring or a damper."""
    m = kin.m
    stiffness = sp.vector(m.tendon_stiffness * m.enabled("SPRING"))
    damping = sp.vector(m.tendon_damping * m.enabled("DAMPER"))
    for t in sorted({*sp.nonzero(stiffness), *sp.nonzero(damping)}):
        length, (low, high) = tendon_length(kin, q, t), m.tendon_lengthspring[t]
        spring = (length.value - clip(length.value, low, high)) * stiffness[t]
        drag, slope = length.jacobian @ qvel * damping[t], 1.0
        if m.tendon_type[t] == mujoco.mjtTendon.mjTENDON_SPATIAL and low == 0 < high:
            # A cable only pulls, with at most three times the force of its spring.
            most = maximum(spring, 0.0) * select(drag > 0.0, 2.0, 1.0)
            share = most / sp.norm(sp.vector([most, drag]))
            drag, slope = drag * share, share * share * share
        implicit = slope * damping[t] if is_along_one_chain(m, t) else 0.0
        yield _Tension(length.jacobian, spring + drag, implicit)


def passive_force(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> np.ndarray:
    """Return the joint forces of springs, dampers and the fluid, [nv]."""
    m = kin.m
    force = -joint_damping(m, qvel) * qvel
    for joint in sp.nonzero(m.jnt_stiffness * m.enabled("SPRING")):
        stretch, dof = _stretch(m, q, joint), m.jnt_dofadr[joint]
        force[dof : dof + len(stretch)] -= stretch * sp.scalar(m.jnt_stiffness[joint])
    for tension in tendon_tensions(kin, q, qvel):
        force -= tension.jacobian * tension.force
    wrenches = [sp.zeros(6)] * m.nv
    for dof, direction, speed, linear, quadratic in _fluid_drags(kin, qvel):
        wrenches[dof] = wrenches[dof] - direction * ((linear + quadratic) * speed)
    return force + kin.joint_forces(wrenches)


def _stretch(m: Description, q: Configuration, joint: int) -> np.ndarray:
    start, quat = m.jnt_qposadr[joint], quaternion_address(m, joint)
    scalars = range(start, start + 1 if quat is None else quat)
    stretch = [q.relative(at, m.qpos_spring[at]) for at in scalars]
    if quat is not None:
        rest = sp.quat_inverse(sp.snap(m.qpos_spring[quat : quat + 4]))
        stretch += list(sp.rotation_vector(sp.quat_product(rest, q.change[quat : quat + 4])))
    return sp.vector(stretch)


def fluid_dampers(kin: Kinematics, qvel: np.ndarray) -> list[np.ndarray]:
    """Return how the fluid's wrench below each degree of freedom falls with velocity, [6, 6]."""
    dampers = [sp.zeros(6, 6)] * kin.m.nv
    for dof, direction, _, linear, quadratic in _fluid_drags(kin, qvel):
        slope = np.outer(direction * (linear + 2.0 * quadratic), direction)
        dampers[dof] = dampers[dof] + sp.symmetric(slope)
    return dampers


def _fluid_drags(
    kin: Kinematics, qvel: np.ndarray
) -> Iterator[tuple[int, np.ndarray, Value, Value, Value]]:
    """Yield the drag along and about each axis of each body.

    Each comes as the body's last degree of freedom, the unit wrench, the speed, and two
    coefficients: those of viscosity on a sphere, and of drag on the box with the body's inertia.
    """
    m, velocities = kin.m, kin.motions(qvel)
    is_on = (m.density or m.viscosity) and is_passive_on(m)
    for body, dof in enumerate(m.body_dof):
        mass = sp.scalar(m.body_mass[body])
        has_mass = mass >= sp.TINY
        if not is_on or dof < 0 or has_mass is False:
            continue
        frame = kin.frame("inertial", body)
        moments = sp.vector(m.body_inertia[body])
        squares = (1.5 * maximum(sp.TINY, moments.sum() - 2 * moment) for moment in moments)
        half = sp.vector(select(has_mass, sqrt(s / maximum(sp.TINY, mass)), 0.0) for s in squares)
        viscous = math.pi * m.viscosity
        radius = half.sum() / 3
        quartics = sp.vector(power(side, 4) for side in half)
        flow = sp.at_point(velocities[dof], frame.arm) - sp.vector(m.wind)
        for k, axis in enumerate(frame.mat.T):
            speed, spin = axis @ flow, axis @ velocities[dof][:3]
            drag = abs(speed) * (2 * m.density * half[k - 1] * half[k - 2])
            twist = abs(spin) * (m.density * half[k] * (quartics[k - 1] + quartics[k - 2]) / 2)
            yield dof, sp.wrench(frame.arm, axis), speed, 6 * viscous * radius, drag
            yield dof, sp.spatial(axis, sp.zeros(3)), spin, 8 * viscous * power(radius, 3), twist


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
