"""The lengths of joints and tendons, along which actuators, springs and constraints act."""

from dataclasses import dataclass, replace
from functools import partial

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import sign
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.wraps import INSIDE, OUTSIDE, WRAPS_GEOM
from zoplan.physics.compiled.smooth import wrapping
from zoplan.physics.compiled.smooth.kinematics import (
    Configuration,
    Frame,
    Kinematics,
    relative_kinematics,
)

_WRAP = mujoco.mjtWrap


@dataclass(frozen=True)
class Length:
    """A function of the positions, and its gradient [nv]."""

    value: Value
    jacobian: np.ndarray

    def scaled(self, factor: Value) -> "Length":
        """Return the length times a constant."""
        return Length(self.value * factor, self.jacobian * factor)


def joint_length(m: Description, q: Configuration, joint: int, origin: Value = 0.0) -> Length:
    """Return the position of a hinge or slide, measured from `origin`."""
    jacobian = sp.zeros(m.nv)
    jacobian[m.jnt_dofadr[joint]] = 1.0
    return Length(q.relative(m.jnt_qposadr[joint], origin), jacobian)


def frame_jacobian(kin: Kinematics, dof: int, frame: Frame) -> np.ndarray:
    """Return the angular and linear velocity of a frame below `dof` per unit of rate, [6, nv]."""
    jacobian, arm = sp.zeros(6, kin.m.nv), frame.arm
    for above in reversed(kin.m.chain(dof)):
        axis = kin.axes[above]
        jacobian[:, above] = sp.motion_at(axis, arm)
        arm = arm + kin.steps[above]
    return jacobian


def is_along_one_chain(m: Description, tendon: int | np.integer) -> bool:
    """Return whether all joints that MuJoCo lists for a tendon lie on one way down the tree."""
    dofs = m.ten_J_colind[m.ten_J_rowadr[tendon] :][: m.ten_J_rownnz[tendon]].tolist()
    return set(dofs) <= set(m.chain(max(dofs, default=-1)))


def tendon_length(
    kin: Kinematics, q: Configuration, tendon: int | np.integer, origin: Value = 0.0
) -> Length:
    """Return a tendon's length, measured from `origin`.

    The length is a sum over joints, or a path through sites and pulleys and round geoms.
    """
    m = kin.m
    parts = []
    divisor = 1.0
    # The large parts of the sum cancel in float64, before the lanes' own small parts are added.
    constant = -origin
    end = m.tendon_adr[tendon] + m.tendon_num[tendon]
    for i in range(m.tendon_adr[tendon], end):
        kind, target = m.wrap_type[i], m.wrap_objid[i]
        if kind == _WRAP.mjWRAP_JOINT:
            rest = m.qpos0[m.jnt_qposadr[target]]
            parts.append(joint_length(m, q, target, rest).scaled(m.wrap_prm[i]))
            constant = constant + rest * m.wrap_prm[i]
        elif kind == _WRAP.mjWRAP_PULLEY:
            divisor = m.wrap_prm[i]
        elif kind in WRAPS_GEOM:
            parts.append(_wrapped(m, q, i).scaled(1 / divisor))
        elif i + 1 < end and m.wrap_type[i + 1] == _WRAP.mjWRAP_SITE:
            parts.append(_straight(m, q, target, m.wrap_objid[i + 1]).scaled(1 / divisor))
    jacobian = sum((part.jacobian for part in parts), sp.zeros(m.nv))
    return Length(sum(part.value for part in parts) + constant, jacobian)


@dataclass(frozen=True)
class _Sighting:
    """A site as seen from the frame of a geom or of another site.

    Attributes:
        gap: From the frame to the site, in the axes of the last body above both.
        jacobian: The site's velocity relative to the frame, in the same axes, [3, nv].
        mat: The frame's own axes.
    """

    gap: np.ndarray
    jacobian: np.ndarray
    mat: np.ndarray

    @property
    def local(self) -> np.ndarray:
        return self.gap @ self.mat

    def moments(self, direction: np.ndarray) -> np.ndarray:
        """Return how fast each joint moves the site along a direction in the frame's axes, [nv]."""
        return (self.mat @ direction) @ self.jacobian


def _sight(m: Description, q: Configuration, site: int, kind: str, index: int) -> _Sighting:
    kin = relative_kinematics(m, q, m.site_bodyid[site], getattr(m, f"{kind}_bodyid")[index])
    seen, frame = kin.frame("site", site), kin.frame(kind, index)
    gap = seen.pos_from(frame) - frame.offset
    own = frame_jacobian(kin, kin.dof_of("site", site), seen)
    # A straight piece pulls along its line, so any point of that line gives the same moments.
    at = frame if kind == "site" else replace(frame, arm=seen.pos_from(frame) - frame.pivot)
    carried = frame_jacobian(kin, kin.dof_of(kind, index), at)
    return _Sighting(gap, (own - carried)[3:], frame.mat)


def _straight(m: Description, q: Configuration, start: int, end: int) -> Length:
    seen = _sight(m, q, end, "site", start)
    return Length(sp.norm(seen.gap), sp.normalised(seen.gap) @ seen.jacobian)


def _wrapped(m: Description, q: Configuration, i: int) -> Length:
    """Return the length from the site before element `i` of the paths to the site after it."""
    geom = m.wrap_objid[i]
    radius = sp.scalar(m.geom_size[geom, 0])
    start, end = (_sight(m, q, m.wrap_objid[at], "geom", geom) for at in (i - 1, i + 1))
    side, planar = sp.zeros(3), partial(wrapping.around, radius)
    if m.wrap_type[i] == _WRAP.mjWRAP_SPOOL:
        planar = partial(wrapping.wound, radius, _winding(m, q, i))
    elif (site := round(m.wrap_prm[i])) >= 0:
        side = _sight(m, q, site, "geom", geom).local
    lift = wrapping.on_sphere if m.wrap_type[i] == _WRAP.mjWRAP_SPHERE else wrapping.on_cylinder
    path = lift(planar, start.local, end.local, side)
    if m.wrap_side[i] != OUTSIDE:
        inner = lift(partial(wrapping.through, radius), start.local, end.local, side)
        is_inside = True if m.wrap_side[i] == INSIDE else side @ side < radius * radius
        path = wrapping.choose(is_inside, inner, path)
    return Length(path.length, end.moments(path.arriving) - start.moments(path.leaving))


def _winding(m: Description, q: Configuration, i: int) -> Value:
    """Return the angle about a spool's axis from its anchor to the next site, to half a turn."""
    geom = m.wrap_objid[i]
    body = m.geom_bodyid[geom]
    hinge = m.body_jntadr[body] + m.body_jntnum[body] - 1
    sense = sign(sp.quat_to_matrix(m.geom_quat[geom])[:, 2] @ m.jnt_axis[hinge])
    at = m.jnt_qposadr[hinge]
    return -sense * q.relative(at, m.qpos0[at] - m.wrap_prm[i])
