"""The inertia that a change in a tendon's length meets."""

from collections import Counter
from collections.abc import Iterator

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.articulated import Inertia, Row
from zoplan.physics.compiled.smooth.kinematics import Configuration, Kinematics
from zoplan.physics.compiled.smooth.rigid_body import velocity_product
from zoplan.physics.compiled.smooth.tendons import tendon_length

_WRAP = mujoco.mjtWrap


def with_tendon_armature(kin: Kinematics, q: Configuration, mass: Inertia) -> Inertia:
    """Return the mass matrix with the tendons' share."""
    m, diagonal, rows = kin.m, mass.diagonal, []
    for t in sp.nonzero(m.tendon_inertia):
        jacobian = tendon_length(kin, q, t).jacobian
        for row, weight in _kept_rows(m, jacobian, float(m.tendon_inertia[t])):
            if len(sp.nonzero(row)) == 1:
                diagonal = diagonal + row * row * weight
            else:
                rows.append((row, weight))
    return Inertia(mass.bodies, diagonal, (*mass.rows, *rows))


def tendon_bias(kin: Kinematics, q: Configuration, qvel: np.ndarray) -> np.ndarray:
    """Return the joint forces that the tendons' armature needs at zero qacc, [nv]."""
    m, force = kin.m, sp.zeros(kin.m.nv)
    if not m.tendon_inertia.any():
        return force
    motions = kin.motions(qvel), velocity_product(m, kin, qvel)
    for t in sp.nonzero(m.tendon_inertia):
        acceleration, divisor = 0.0, 1.0
        for i in range(m.tendon_adr[t], m.tendon_adr[t] + m.tendon_num[t] - 1):
            if m.wrap_type[i] == _WRAP.mjWRAP_PULLEY:
                divisor = float(m.wrap_prm[i])
            elif (m.wrap_type[i : i + 2] == _WRAP.mjWRAP_SITE.value).all():
                acceleration += _lengthening(kin, m.wrap_objid[i : i + 2], *motions) / divisor
        force += tendon_length(kin, q, t).jacobian * (acceleration * float(m.tendon_inertia[t]))
    return force


def _kept_rows(m: Description, jacobian: np.ndarray, weight: float) -> Iterator[Row]:
    """Yield rows that sum to those entries of `w j j'` that MuJoCo's mass matrix has room for.

    It has none between branches. So each way down the tree gets a row, and the trunk that several
    share is taken off again after them.
    """
    used = sp.nonzero(jacobian)
    ways = [[d for d in m.chain(dof)[-m.M_rownnz[dof] :] if d in used] for dof in reversed(used)]
    branches = Counter(way[-2] for way in ways if len(way) > 1)
    for way in ways:
        if count := 1 - branches[way[-1]]:
            yield jacobian * sp.vector(np.isin(np.arange(m.nv), way)), weight * count


def _lengthening(
    kin: Kinematics, sites: np.ndarray, velocities: list[np.ndarray], drifts: list[np.ndarray]
) -> Value:
    """Return the second derivative of the distance between two sites, at zero qacc."""
    frames, dofs = [kin.frame("site", s) for s in sites], [kin.dof_of("site", s) for s in sites]
    if dofs[0] == dofs[1]:
        return 0.0
    velocity, acceleration = sp.zeros(3), sp.zeros(3)
    for frame, dof, side in zip(frames, dofs, (-1.0, 1.0), strict=True):
        own = sp.at_point(velocities[dof], frame.arm)
        velocity += own * side
        acceleration += (
            sp.cross(velocities[dof][:3], own, sp.at_point(drifts[dof], frame.arm)) * side
        )
    gap = frames[1].pos_from(frames[0]) - frames[0].offset
    swing = sp.cross(sp.normalised(gap), velocity)
    return sp.normalised(gap) @ acceleration + swing @ swing / sp.norm(gap)
