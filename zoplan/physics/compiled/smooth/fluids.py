"""The forces of a fluid: on a body's box of inertia, or else on ellipsoids for its geoms."""

import math
from collections.abc import Iterator

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import power
from zoplan.physics.compiled.codegen.symbols import Value, maximum, select, sqrt
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.ellipsoid_fluid import Flow
from zoplan.physics.compiled.smooth.kinematics import Kinematics


def is_passive_on(m: Description) -> bool:
    """Return whether there are passive forces. Disabling both springs and dampers ends all."""
    return m.enabled("SPRING") or m.enabled("DAMPER")


def fluid_force(kin: Kinematics, qvel: np.ndarray) -> np.ndarray:
    """Return the fluid's joint forces, [nv]."""
    wrenches = [sp.zeros(6)] * kin.m.nv
    for dof, direction, speed, linear, quadratic in _fluid_drags(kin, qvel):
        wrenches[dof] = wrenches[dof] - direction * ((linear + quadratic) * speed)
    for dof, axes, flow, share in _flows(kin, qvel):
        wrenches[dof] = wrenches[dof] + flow.wrench() * share @ axes
    return kin.joint_forces(wrenches)


def fluid_dampers(kin: Kinematics, qvel: np.ndarray) -> list[np.ndarray]:
    """Return how the fluid's wrench below each degree of freedom falls with velocity, [6, 6].

    Lift and added mass make it unsymmetric.
    """
    dampers = [sp.zeros(6, 6)] * kin.m.nv
    for dof, direction, _, linear, quadratic in _fluid_drags(kin, qvel):
        slope = np.outer(direction * (linear + 2.0 * quadratic), direction)
        dampers[dof] = dampers[dof] + sp.symmetric(slope)
    for dof, axes, flow, share in _flows(kin, qvel):
        dampers[dof] = dampers[dof] - axes.T @ (flow.slopes() * share) @ axes
    return dampers


def _immersed(m: Description) -> list[int]:
    """Return the moving bodies that may have mass, if there is a fluid."""
    if not ((m.density or m.viscosity) and is_passive_on(m)):
        return []
    has_mass = [sp.scalar(mass) >= sp.TINY for mass in m.body_mass]
    return [body for body, dof in enumerate(m.body_dof) if dof >= 0 and has_mass[body] is not False]


def _flows(kin: Kinematics, qvel: np.ndarray) -> Iterator[tuple[int, np.ndarray, Flow, Value]]:
    """Yield the flow round each geom that stands for an ellipsoid.

    Each comes with the last degree of freedom above it, the unit wrenches about and along its axes
    [6, 6], and 1 if its body has mass, else 0.
    """
    m, velocities = kin.m, kin.motions(qvel)
    for geom in np.flatnonzero(m.geom_has_fluid_shape & np.isin(m.geom_bodyid, _immersed(m))):
        frame, dof = kin.frame("geom", int(geom)), kin.dof_of("geom", int(geom))
        turns = [sp.spatial(axis, sp.zeros(3)) for axis in frame.mat.T]
        axes = np.array([*turns, *(sp.wrench(frame.arm, axis) for axis in frame.mat.T)])
        through = sp.at_point(velocities[dof], frame.arm) - sp.vector(m.wind)
        velocity = sp.spatial(velocities[dof][:3] @ frame.mat, through @ frame.mat)
        has_mass = sp.scalar(m.body_mass[m.geom_bodyid[geom]]) >= sp.TINY
        yield dof, axes, Flow(m, int(geom), velocity), select(has_mass, 1.0, 0.0)


def _fluid_drags(
    kin: Kinematics, qvel: np.ndarray
) -> Iterator[tuple[int, np.ndarray, Value, Value, Value]]:
    """Yield the drag along and about each axis of each body.

    Each comes as the body's last degree of freedom, the unit wrench, the speed, and two
    coefficients: those of viscosity on a sphere, and of drag on the box with the body's inertia.
    """
    m, velocities = kin.m, kin.motions(qvel)
    shaped = m.geom_bodyid[m.geom_has_fluid_shape].tolist()
    for body in (body for body in _immersed(m) if body not in shaped):
        dof, mass = m.body_dof[body], sp.scalar(m.body_mass[body])
        has_mass = mass >= sp.TINY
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
