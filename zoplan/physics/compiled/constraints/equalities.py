"""Equality constraints: between joints, between tendons, and bodies connected or welded."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import polynomial
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.constraints.jacobians import RowsJacobian
from zoplan.physics.compiled.constraints.laws import Spring
from zoplan.physics.compiled.constraints.limits import Constraint
from zoplan.physics.compiled.constraints.softness import softness
from zoplan.physics.compiled.smooth.kinematics import Configuration, Frame, Kinematics
from zoplan.physics.compiled.smooth.rigid_body import velocity_product
from zoplan.physics.compiled.smooth.tendons import (
    Length,
    frame_jacobian,
    joint_length,
    tendon_length,
)

_EQUALITY = mujoco.mjtEq
# Residuals [rows], their Jacobian [rows, nv], acceleration at zero qacc, and inverse masses.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]


def equalities(
    kin: Kinematics, q: Configuration, qvel: np.ndarray, active: np.ndarray
) -> list[Constraint]:
    """Return a constraint for each equality. It has no weight while `active` [neq] is zero."""
    m, found = kin.m, []
    for i in range(m.neq * m.enabled("EQUALITY") * m.enabled("CONSTRAINT")):
        is_scalar = m.eq_type[i] >= _EQUALITY.mjEQ_JOINT.value
        error, jacobian, drift, mobilities = (
            _coupling(kin, q, i) if is_scalar else _tie(kin, qvel, i)
        )
        softs = [softness(m, m.eq_solref[i], m.eq_solimp[i], mobility) for mobility in mobilities]
        violation = error[0] if is_scalar else sp.norm(error)
        impedance = softs[0].impedance(violation)[0]
        aref = -softs[0].damper * (jacobian @ qvel) - error * (softs[0].spring * impedance) - drift
        weights = sp.vector(soft.impedance(violation)[1] * active[i] for soft in softs)
        found.append(Constraint(RowsJacobian(jacobian), aref, Spring(weights)))
    return found


def _coupling(kin: Kinematics, q: Configuration, i: int) -> _Rows:
    """Return the row that makes one length follow a polynomial of another."""
    m = kin.m

    def side(index: int) -> tuple[Length, float]:
        if index < 0:
            return Length(0.0, sp.zeros(m.nv)), 0.0
        if m.eq_type[i] == _EQUALITY.mjEQ_JOINT:
            rest = m.qpos0[m.jnt_qposadr[index]]
            return joint_length(m, q, index, rest), m.dof_invweight0[m.jnt_dofadr[index]]
        return tendon_length(kin, q, index, m.tendon_length0[index]), m.tendon_invweight0[index]

    (y, y_mobility), (x, x_mobility) = side(m.eq_obj1id[i]), side(m.eq_obj2id[i])
    factors = m.eq_data[i, :5].tolist()
    slope = polynomial([k * factor for k, factor in enumerate(factors)][1:], x.value)
    error = sp.vector([y.value - polynomial(factors, x.value)])
    return error, (y.jacobian - x.jacobian * slope)[None], sp.zeros(1), [y_mobility + x_mobility]


def tied_frames(kin: Kinematics, i: int) -> tuple[list[int], list[Frame]]:
    """Return the two bodies, and the frames on them that should coincide."""
    m, objects = kin.m, [kin.m.eq_obj1id[i], kin.m.eq_obj2id[i]]
    if m.eq_objtype[i] == mujoco.mjtObj.mjOBJ_SITE:
        return list(m.site_bodyid[objects]), [kin.frame("site", site) for site in objects]
    data, (first, second) = m.eq_data[i], (kin.bodies[body] for body in objects)
    if m.eq_type[i] == _EQUALITY.mjEQ_CONNECT:
        return objects, [first.moved(sp.snap(data[:3])), second.moved(sp.snap(data[3:6]))]
    return objects, [first.attached(data[3:6], data[6:10]), second.moved(sp.snap(data[:3]))]


def _tie(kin: Kinematics, qvel: np.ndarray, i: int) -> _Rows:
    m, (bodies, (first, second)) = kin.m, tied_frames(kin, i)
    velocities, accelerations = kin.motions(qvel), velocity_product(m, kin, qvel)
    dofs, frames = [m.body_dof[body] for body in bodies], (first, second)
    jacobian = np.subtract(*(frame_jacobian(kin, d, f) for d, f in zip(dofs, frames, strict=True)))
    drifts = [
        sp.at_point(accelerations[dof], frame.arm)
        + sp.cross(velocities[dof][:3], sp.at_point(velocities[dof], frame.arm))
        for dof, frame in zip(dofs, frames, strict=True)
    ]
    linear, angular = m.body_invweight0[bodies].sum(axis=0)
    gap, drift = first.pos_from(second) - second.offset, drifts[0] - drifts[1]
    if m.eq_type[i] == _EQUALITY.mjEQ_CONNECT:
        return gap, jacobian[3:], drift, [linear] * 3
    scale, undo = float(m.eq_data[i, 10]), sp.quat_inverse(second.quat)

    def seen(quat: np.ndarray) -> np.ndarray:
        """Return the imaginary part of `second^-1 quat first`."""
        return sp.quat_product(sp.quat_product(undo, quat), first.quat)[1:] * scale

    def pure(vector: Value) -> np.ndarray:
        return sp.vector([0, *(0.5 * vector)])

    spin, other_spin = (velocities[dof][:3] for dof in dofs)
    relative = pure(spin - other_spin)
    turning = np.array([seen(pure(axis)) for axis in sp.snap(np.eye(3))]).T @ jacobian[:3]
    swerve = pure(accelerations[dofs[0]][:3] - accelerations[dofs[1]][:3])
    swerve += sp.quat_product(relative, pure(spin)) - sp.quat_product(pure(other_spin), relative)
    return (
        np.concatenate([gap, seen(sp.vector([1, 0, 0, 0]))]),
        np.vstack([jacobian[3:], turning]),
        np.concatenate([drift, seen(swerve)]),
        [linear] * 3 + [angular] * 3,
    )
