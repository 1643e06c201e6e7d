"""The lengths along which an actuator pushes, with its gear."""

import math
from collections.abc import Mapping

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, maximum, nearest_integer, select, sqrt
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.kinematics import (
    JOINT,
    Configuration,
    Kinematics,
    quaternion_address,
    relative_kinematics,
)
from zoplan.physics.compiled.smooth.tendons import (
    Length,
    frame_jacobian,
    is_along_one_chain,
    joint_length,
    tendon_length,
)

_KIND = mujoco.mjtTrn
ON_JOINTS = (_KIND.mjTRN_JOINT.value, _KIND.mjTRN_JOINTINPARENT.value)
Grips = Mapping[int, np.ndarray]
"""This maps an adhesive body to the joint forces [nv] of a unit pull, shared by its contacts."""


def transmission(kin: Kinematics, q: Configuration, actuator: int, grips: Grips) -> list[Length]:
    """Return the length of each of the actuator's outputs."""
    m = kin.m
    kind, (target, other) = int(m.actuator_trntype[actuator]), m.actuator_trnid[actuator].tolist()
    gear = sp.vector(m.actuator_gear[m.actuator_outadr[actuator]])
    if kind in ON_JOINTS:
        return [_on_joint(m, q, target, gear, kind == _KIND.mjTRN_JOINTINPARENT)]
    if kind == _KIND.mjTRN_TENDON:
        return [tendon_length(kin, q, target).scaled(gear[0])]
    if kind == _KIND.mjTRN_BODY:
        return [Length(0.0, grips[target])]
    if kind == _KIND.mjTRN_SLIDERCRANK:
        rod = float(m.actuator_cranklength[actuator])
        return [_slider_crank(m, q, target, other, rod).scaled(gear[0])]
    if kind == _KIND.mjTRN_SO3:
        if other < 0:
            return [_on_joint(m, q, target, axis, False) for axis in sp.snap(np.eye(3))]
        return _relative_turn(m, q, target, other)
    if other >= 0:
        return [_between_sites(m, q, target, other, gear)]
    site = kin.frame("site", target)
    push = sp.spatial(site.mat @ gear[3:], site.mat @ gear[:3])
    return [Length(0.0, push @ frame_jacobian(kin, kin.dof_of("site", target), site))]


def is_implicit(m: Description, actuator: int) -> bool:
    """Return whether the actuator's damping can be integrated implicitly.

    MuJoCo does that only where the joints that it moves lie on one way down the tree.
    """
    kind, (target, other) = int(m.actuator_trntype[actuator]), m.actuator_trnid[actuator].tolist()
    if kind == _KIND.mjTRN_TENDON:
        return is_along_one_chain(m, target)
    if kind in ON_JOINTS or other < 0:
        return kind != _KIND.mjTRN_BODY
    first, second = sorted(m.body_dof[m.site_bodyid[site]] for site in (target, other))
    return first < 0 or first in m.chain(second)


def nearest_turn(m: Description, actuator: int, value: Value, near: Value, wraps: Value) -> Value:
    """Return what stands for the same length as `value`, nearest to `near`, where it `wraps`.

    That is the value itself, unless the length is the angle of a ball joint or between two sites.
    """
    kind, (target, other) = int(m.actuator_trntype[actuator]), m.actuator_trnid[actuator].tolist()
    gear, period = m.actuator_gear[m.actuator_outadr[actuator]], 0.0
    if kind in ON_JOINTS and m.jnt_type[target] == JOINT.mjJNT_BALL:
        period = math.tau * math.hypot(*gear[:3])
    elif kind == _KIND.mjTRN_SITE and other >= 0 and not gear[:3].any():
        period = math.tau * math.hypot(*gear[3:])
    if not period:
        return value
    return value - select(wraps, period, 0.0) * nearest_integer((value - near) / period)


def _on_joint(
    m: Description, q: Configuration, joint: int, gear: np.ndarray, is_in_parent: bool
) -> Length:
    if (at := quaternion_address(m, joint)) is None:
        return joint_length(m, q, joint).scaled(gear[0])
    quat, slides = q.change[at : at + 4], at - m.jnt_qposadr[joint]
    axis, jacobian, dof = gear[slides : slides + 3], sp.zeros(m.nv), m.jnt_dofadr[joint]
    if is_in_parent:
        axis = axis @ sp.quat_to_matrix(quat)
    jacobian[dof : dof + slides + 3] = [*gear[:slides], *axis]
    return Length(0.0 if slides else sp.rotation_vector(quat) @ axis, jacobian)


class _Sites:
    """A site and its reference, in the axes of the last body above both.

    Attributes:
        gap: From the reference to the site.
        turn: The rotation vector from the reference's axes to the site's.
        jacobian: The difference of their angular and linear velocities, [6, nv].
    """

    def __init__(self, m: Description, q: Configuration, site: int, reference: int) -> None:
        kin = relative_kinematics(m, q, m.site_bodyid[site], m.site_bodyid[reference])
        self.own, self.reference = kin.frame("site", site), kin.frame("site", reference)
        self.gap = self.own.pos_from(self.reference) - self.reference.offset
        undo = sp.quat_inverse(self.reference.quat)
        self.turn = sp.rotation_vector(sp.quat_product(undo, self.own.quat))
        self.carried = frame_jacobian(kin, kin.dof_of("site", reference), self.reference)
        self.jacobian = frame_jacobian(kin, kin.dof_of("site", site), self.own) - self.carried


def _between_sites(
    m: Description, q: Configuration, site: int, reference: int, gear: np.ndarray
) -> Length:
    sites = _Sites(m, q, site, reference)
    force, torque = sites.reference.mat @ gear[:3], sites.reference.mat @ gear[3:]
    length = sites.gap @ force + sites.turn @ gear[3:]
    return Length(length, sp.spatial(torque, force) @ sites.jacobian)


def _relative_turn(m: Description, q: Configuration, site: int, reference: int) -> list[Length]:
    sites = _Sites(m, q, site, reference)
    return list(map(Length, sites.turn, sites.own.mat.T @ sites.jacobian[:3]))


def _slider_crank(m: Description, q: Configuration, pin: int, slider: int, rod: float) -> Length:
    """Return how far along the slider's z axis the other end of a rod on the crank's pin is."""
    sites = _Sites(m, q, pin, slider)
    axis = sites.reference.mat[:, 2]
    along = axis @ sites.gap
    across = sites.gap - axis * along
    squared = rod * rod - across @ across
    # A rod that is too short for the axis counts as square to it.
    run = sqrt(maximum(0.0, squared))
    force = axis + across * select(squared > 0.0, 1.0 / maximum(sp.TINY, run), 0.0)
    jacobian = force @ sites.jacobian[3:] - sp.cross(sites.gap, force) @ sites.carried[:3]
    return Length(along - run, jacobian)
