"""Rigid-body dynamics: the mass matrix, and the forces of gravity and of velocity."""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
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
            frame, moments = kin.frame("inertial", body), m.body_inertia[body]
            # Taking out the middle moment leaves one axis of a capsule, and none of a sphere.
            middle = float(np.median(moments))
            excess = sp.snap(moments - middle, middle or 1.0)
            own = sp.quat_to_matrix(m.body_iquat[body])
            local = sp.snap((own * excess) @ own.T, middle or 1.0)
            factor = m.mass_factor[body]
            if np.count_nonzero(excess) == 1:
                tensor = (frame.mat * (excess * factor)) @ frame.mat.T
            else:
                tensor = kin.bodies[body].mat @ (local * factor) @ kin.bodies[body].mat.T
            tensor = sp.symmetric(tensor + middle * factor * np.eye(3))
            inertias.append(_Body(dof, m.mass(body), frame.arm, tensor))
    return inertias


def mass_matrix(m: Description, kin: Kinematics) -> Inertia:
    """The joint-space inertia."""
    spatial_inertias = [sp.zeros(6, 6)] * m.nv
    for body in _bodies(m, kin):
        moment = sp.skew(body.mass * body.centre)
        angular = sp.symmetric(body.tensor - moment @ sp.skew(body.centre))
        inertia = np.block([[angular, moment], [moment.T, body.mass * np.eye(3)]])
        spatial_inertias[body.dof] = spatial_inertias[body.dof] + inertia
    return Inertia(spatial_inertias.__getitem__, sp.vector(m.dof_armature))


def velocity_product(m: Description, kin: Kinematics, qvel: np.ndarray) -> list[np.ndarray]:
    """The spatial acceleration below each degree of freedom at zero qacc; entry -1 is zero."""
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
    """The acceleration of free fall."""
    return sp.vector(m.gravity * m.enabled("GRAVITY"))


def bias_force(m: Description, kin: Kinematics, qvel: np.ndarray) -> np.ndarray:
    """The joint forces that would hold qacc at zero, by the Newton-Euler equations, [nv]."""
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
