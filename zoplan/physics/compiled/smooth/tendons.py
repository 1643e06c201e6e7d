"""The lengths of joints and tendons, along which actuators, springs and constraints act."""

from dataclasses import dataclass
from itertools import pairwise

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.kinematics import Configuration, Frame, Kinematics

_WRAP = mujoco.mjtWrap


@dataclass(frozen=True)
class Length:
    """A function of the positions, and its gradient [nv]."""

    value: Value
    jacobian: np.ndarray

    def scaled(self, factor: Value) -> "Length":
        """The length times a constant."""
        return Length(self.value * factor, self.jacobian * factor)


def joint_length(m: Description, q: Configuration, joint: int) -> Length:
    """The position of a hinge or slide."""
    jacobian = sp.zeros(m.nv)
    jacobian[m.jnt_dofadr[joint]] = 1.0
    return Length(q.relative(m.jnt_qposadr[joint]), jacobian)


def frame_jacobian(kin: Kinematics, dof: int, frame: Frame) -> np.ndarray:
    """The angular and linear velocity of a frame below `dof` for a unit of each rate, [6, nv]."""
    jacobian, arm = sp.zeros(6, kin.m.nv), frame.arm
    for above in reversed(kin.m.chain(dof)):
        axis = kin.axes[above]
        jacobian[:, above] = sp.motion_at(axis, arm)
        arm = arm + kin.steps[above]
    return jacobian


def tendon_length(kin: Kinematics, q: Configuration, tendon: int | np.integer) -> Length:
    """A sum over joints, or a path through sites and pulleys."""
    m = kin.m
    path = range(m.tendon_adr[tendon], m.tendon_adr[tendon] + m.tendon_num[tendon])
    parts, divisor = [], 1.0
    if m.wrap_type[path[0]] == _WRAP.mjWRAP_JOINT:
        parts = [joint_length(m, q, m.wrap_objid[i]).scaled(m.wrap_prm[i]) for i in path]
    for start, end in pairwise(path):
        if m.wrap_type[start] == _WRAP.mjWRAP_PULLEY:
            divisor = m.wrap_prm[start]
        elif m.wrap_type[start] == m.wrap_type[end] == _WRAP.mjWRAP_SITE.value:
            parts.append(_between(kin, m.wrap_objid[start], m.wrap_objid[end]).scaled(1 / divisor))
    return Length(sum(p.value for p in parts), sum((p.jacobian for p in parts), sp.zeros(m.nv)))


def _between(kin: Kinematics, *sites: int) -> Length:
    start, end = (kin.frame("site", site) for site in sites)
    first, second = (kin.dof_of("site", site) for site in sites)
    gap = end.pos_from(start) - start.offset
    relative = frame_jacobian(kin, second, end) - frame_jacobian(kin, first, start)
    # A joint above both ends moves them together.
    relative[:, sorted(set(kin.m.chain(first)) & set(kin.m.chain(second)))] = 0.0
    return Length(sp.norm(gap), sp.normalised(gap) @ relative[3:])
