"""Rigid-body dynamics: the mass matrix, and the forces of gravity and of velocity."""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.articulated import Inertia
from zoplan.physics.compiled.smooth.kinematics import JOINT, Kinematics


@dataclass(frozen=True)
class _Body:
    """A moving body's mass, its centre seen from its pivot, and its inertia about that centre."""

    dof: int
    mass: Value
    centre: np.ndarray
    tensor: np.ndarray


def _bodies(m: Description, kin: Kinematics) -> list[_Body]:
    inertias = []
    for body, dof in enumerate(m.body_dof):
        if dof >= 0:
            frame = kin.frame("inertial", body)
            tensor = _tensor(m, kin, body, frame.mat)
            inertias.append(_Body(dof, sp.scalar(m.body_mass[body]), frame.arm, tensor))
    return inertias


def _tensor(m: Description, kin: Kinematics, body: int, axes: np.ndarray) -> np.ndarray:
    """Return a body's inertia about its centre in world axes, given its principal `axes`."""
    if any(map(is_symbol, [*m.body_inertia[body], *m.body_iquat[body]])):
        return sp.symmetric((axes * sp.vector(m.body_inertia[body])) @ axes.T)
    moments = m.body_inertia[body].astype(float)
    # Taking out the middle moment leaves one axis of a capsule, and none of a sphere.
    middle = float(np.median(moments))
    excess = sp.snap(moments - middle, middle or 1.0)
    if np.count_nonzero(excess) == 1:
        tensor = (axes * excess) @ axes.T
    else:
        own = sp.quat_to_matrix(m.body_iquat[body])
        local = sp.snap((own * excess) @ own.T, middle or 1.0)
        tensor = kin.bodies[body].mat @ local @ kin.bodies[body].mat.T
    return sp.symmetric(tensor + middle * np.eye(3))


def mass_matrix(m: Description, kin: Kinematics) -> Inertia:
    """Return the joint-space inertia."""
    spatial_inertias = [sp.zeros(6, 6)] * m.nv
    for body in _bodies(m, kin):
        moment = sp.skew(body.mass * body.centre)
        angular = sp.symmetric(body.tensor - moment @ sp.skew(body.centre))
        inertia = np.block([[angular, moment], [moment.T, body.mass * np.eye(3)]])
        spatial_inertias[body.dof] = spatial_inertias[body.dof] + inertia
    return Inertia(spatial_inertias.__getitem__, sp.vector(m.dof_armature + m.dof_reflected[:, 0]))


def velocity_product(m: Description, kin: Kinematics, qvel: np.ndarray) -> list[np.ndarray]:
    """Return the spatial acceleration below each degree of freedom at zero qacc. The last is 0."""
    velocities = kin.motions(qvel)
    accelerations = [sp.zeros(6)] * (m.nv + 1)
    for dof, parent in enumerate(m.dof_parentid):
        # The three axes of a ball or free joint turn together, so they do not carry each other.
        joint = m.dof_jntid[dof]
        first = m.jnt_dofadr[joint] + 3 * (m.jnt_type[joint] == JOINT.mjJNT_FREE)
        lead = min(dof, first)
        carrier = sp.motion_at(velocities[m.dof_parentid[lead]], kin.steps[lead])
        rate = sp.motion_cross(carrier, kin.axes[dof] * qvel[dof])
        accelerations[dof] = sp.motion_at(accelerations[parent], kin.steps[dof]) + rate
    return accelerations


def gravity(m: Description) -> np.ndarray:
    """Return the acceleration of free fall."""
    return sp.vector(m.gravity * m.enabled("GRAVITY"))


def bias_force(m: Description, kin: Kinematics, qvel: np.ndarray) -> np.ndarray:
    """Return the joint forces that would hold qacc at zero, by Newton and Euler's laws, [nv]."""
    velocities, accelerations = kin.motions(qvel), velocity_product(m, kin, qvel)
    wrenches = [sp.zeros(6)] * m.nv
    for body in _bodies(m, kin):
        velocity, acceleration = velocities[body.dof], accelerations[body.dof]
        spin = velocity[:3]
        swerve = sp.cross(spin, sp.at_point(velocity, body.centre))
        force = body.mass * (sp.at_point(acceleration, body.centre) + swerve - gravity(m))
        torque = body.tensor @ acceleration[:3] + sp.cross(spin, body.tensor @ spin)
        wrenches[body.dof] = wrenches[body.dof] + sp.wrench(body.centre, force, torque)
    return kin.joint_forces(wrenches)
