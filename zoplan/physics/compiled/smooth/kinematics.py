"""Poses of bodies, geoms and sites, and the motion that each degree of freedom causes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, nearest_integer
from zoplan.physics.compiled.model.description import Description

JOINT = mujoco.mjtJoint


@dataclass(frozen=True)
class Frame:
    """A pose at `anchor + shift + pivot + arm`, which keeps float32 precise anywhere.

    `anchor` is the same for all samples, and held in float64. `shift` is how far the robot has
    slid since the rollout began. Their sum is the origin: the place of the first rotating joint
    above the frame. `pivot` leads on to the last one, about which spatial vectors are taken. About
    a distant point, a small body's own inertia would be lost in rounding.
    """

    anchor: np.ndarray
    shift: np.ndarray
    pivot: np.ndarray
    arm: np.ndarray
    mat: np.ndarray
    quat: np.ndarray
    turns: bool

    @property
    def offset(self) -> np.ndarray:
        """The position seen from the origin, which is at most the size of the robot."""
        return self.pivot + self.arm

    @property
    def pos(self) -> np.ndarray:
        """The position in the world."""
        return self.anchor + (self.shift + self.offset)

    def origin_from(self, other: Frame) -> np.ndarray:
        """Return this frame's origin, seen from that of `other`."""
        return (self.anchor - other.anchor) + (self.shift - other.shift)

    def pos_from(self, other: Frame) -> np.ndarray:
        """Return this position, seen from the origin of `other`."""
        return self.offset + self.origin_from(other)

    def moved(self, local: np.ndarray) -> Frame:
        """Return the frame translated along its own axes."""
        if self.turns:
            return replace(self, arm=self.arm + self.mat @ local)
        return replace(self, anchor=self.anchor + self.mat @ local)

    def rotated(self, mat: np.ndarray, quat: np.ndarray) -> Frame:
        """Return the frame turned about its own axes."""
        return replace(self, mat=sp.snap(self.mat @ mat), quat=sp.quat_product(self.quat, quat))

    def attached(self, pos: np.ndarray, quat: np.ndarray) -> Frame:
        """Return the frame of something fixed to this one."""
        return self.moved(sp.snap(pos)).rotated(sp.quat_to_matrix(quat), sp.snap(quat))


_ZERO = sp.zeros(3)
_WORLD = Frame(_ZERO, _ZERO, _ZERO, _ZERO, sp.snap(np.eye(3)), sp.vector([1, 0, 0, 0]), False)


@dataclass(frozen=True)
class Configuration:
    """qpos as `start + change`, with `start` shared and in float64. Quaternions are all change.

    `first_change` is the change with which a lane began, if it has a start of its own. `own_poses`
    has a position and a quaternion [7] by the number of each mocap body that lanes move themselves.
    """

    start: np.ndarray
    change: np.ndarray
    mocap_pos: np.ndarray
    mocap_quat: np.ndarray
    first_change: np.ndarray
    own_poses: Mapping[int, np.ndarray] = field(default_factory=dict)

    def relative(self, address: int, reference: Value = 0.0) -> Value:
        """Return `qpos[address] - reference`, subtracted before precision is lost."""
        return (self.start[address] - reference) + self.change[address]


@dataclass(frozen=True)
class Kinematics:
    """The frame of each body, and the spatial motion for a unit of each degree of freedom.

    Attributes:
        steps: For each degree of freedom, the way to its pivot from that of its parent.
        pivots: For each, the sum of those.
    """

    m: Description
    bodies: list[Frame]
    axes: list[np.ndarray]
    steps: list[np.ndarray]
    pivots: list[np.ndarray]

    def frame(self, kind: str, index: int) -> Frame:
        """Return the frame of a "body", "geom" or "site", or the "inertial" frame of a body."""
        if kind == "body":
            return self.bodies[index]
        if kind == "inertial":
            return self.bodies[index].attached(self.m.body_ipos[index], self.m.body_iquat[index])
        body, pos, quat = (getattr(self.m, f"{kind}_{n}")[index] for n in ("bodyid", "pos", "quat"))
        return self.bodies[body].attached(pos, quat)

    def dof_of(self, kind: str, index: int) -> int:
        """Return the last degree of freedom that moves such a frame, or -1."""
        is_body = kind in ("body", "inertial")
        return self.m.body_dof[index if is_body else getattr(self.m, f"{kind}_bodyid")[index]]

    def motions(self, rates: np.ndarray) -> list[np.ndarray]:
        """Return the spatial motion below each degree of freedom for `rates`. Entry -1 is zero."""
        motions = [sp.zeros(6)] * (self.m.nv + 1)
        for dof, parent in enumerate(self.m.dof_parentid):
            motions[dof] = (
                sp.motion_at(motions[parent], self.steps[dof]) + self.axes[dof] * rates[dof]
            )
        return motions

    def joint_forces(self, wrenches: list[np.ndarray]) -> np.ndarray:
        """Return the generalised force of a wrench on the bodies of each degree of freedom."""
        totals = list(wrenches)
        for dof in reversed(range(self.m.nv)):
            if (parent := self.m.dof_parentid[dof]) >= 0:
                totals[parent] = totals[parent] + sp.wrench_before(totals[dof], self.steps[dof])
        return sp.vector(axis @ totals[dof] for dof, axis in enumerate(self.axes))


def quaternion_address(m: Description, joint: int) -> int | None:
    """Return where the joint's quaternion starts in qpos, if it has one."""
    skip = {JOINT.mjJNT_FREE.value: 3, JOINT.mjJNT_BALL.value: 0}.get(m.jnt_type[joint])
    return None if skip is None else int(m.jnt_qposadr[joint]) + skip


def configuration(
    m: Description, qpos: np.ndarray, mocap_pos: np.ndarray, mocap_quat: np.ndarray
) -> Configuration:
    """Return the configuration at the start of a rollout."""
    start, change = sp.vector(qpos), sp.zeros(m.nq)
    for joint in range(m.njnt):
        if (at := quaternion_address(m, joint)) is not None:
            change[at : at + 4] = sp.unit_quat(start[at : at + 4])
            start[at : at + 4] = 0.0
    poses = (mocap_pos.reshape(-1, 3), mocap_quat.reshape(-1, 4))
    return Configuration(start, change, *poses, first_change=change)


def position_difference(m: Description, q: Configuration, reference: np.ndarray) -> np.ndarray:
    """Return the way [nv] from the qpos `reference` to `q`, as `mj_differentiatePos` gives it."""
    difference = []
    for joint, start in enumerate(m.jnt_qposadr):
        quat = quaternion_address(m, joint)
        scalars = range(start, start + 1 if quat is None else quat)
        difference += [q.relative(at, reference[at]) for at in scalars]
        if quat is not None:
            undo = sp.quat_inverse(reference[quat : quat + 4])
            difference += list(sp.rotation_vector(sp.quat_product(undo, q.change[quat : quat + 4])))
    return sp.vector(difference)


def kinematics(m: Description, q: Configuration) -> Kinematics:
    """Forward kinematics."""
    return _kinematics_of(m, q, range(1, m.nbody))


def relative_kinematics(m: Description, q: Configuration, first: int, second: int) -> Kinematics:
    """Return the kinematics of two bodies alone, as if the last body above both were the world.

    The joints that move both then cost nothing, and what is rigid between them is constant.
    """
    between = set()
    while first != second:
        first, second = sorted((first, second))
        between.add(second)
        second = m.body_parentid[second]
    return _kinematics_of(m, q, sorted(between))


def _kinematics_of(m: Description, q: Configuration, moving: Iterable[int]) -> Kinematics:
    bodies, axes = [_WORLD] * m.nbody, [sp.zeros(6)] * m.nv
    steps, pivots = [_ZERO] * m.nv, [_ZERO] * m.nv
    for body in moving:
        if (pose := q.own_poses.get(body)) is not None:
            quat = sp.unit_quat(pose[3:])
            frame = replace(_WORLD, shift=pose[:3], turns=True).rotated(
                sp.quat_to_matrix(quat), quat
            )
        elif (mocap := m.body_mocapid[body]) >= 0:
            frame = _WORLD.attached(q.mocap_pos[mocap], sp.unit_quat(q.mocap_quat[mocap]))
        else:
            frame = bodies[m.body_parentid[body]].attached(m.body_pos[body], m.body_quat[body])
        for joint in range(m.body_jntadr[body], m.body_jntadr[body] + m.body_jntnum[body]):
            first = m.jnt_dofadr[joint]
            frame, joint_axes, steps[first] = _JOINTS[m.jnt_type[joint]](m, q, joint, frame)
            for dof, axis in enumerate(joint_axes, first):
                axes[dof], pivots[dof] = axis, frame.pivot
        bodies[body] = frame
    return Kinematics(m, bodies, axes, steps, pivots)


# The frame after a joint, its axes, and the step to its pivot.
_Joint = tuple[Frame, list[np.ndarray], np.ndarray]


def _slide(m: Description, q: Configuration, joint: int, frame: Frame) -> _Joint:
    at, axis = m.jnt_qposadr[joint], frame.mat @ sp.snap(m.jnt_axis[joint])
    if frame.turns:
        frame = replace(frame, arm=frame.arm + axis * q.relative(at, m.qpos0[at]))
    else:
        anchor = frame.anchor + axis * (q.start[at] - m.qpos0[at])
        frame = replace(frame, anchor=anchor, shift=frame.shift + axis * q.change[at])
    return frame, [sp.spatial(_ZERO, axis)], _ZERO


def _pivot_at(frame: Frame, local: np.ndarray) -> tuple[Frame, np.ndarray]:
    """Return the frame moved to a new pivot, and the step to that from the old one."""
    there = frame.moved(local)
    return replace(there, pivot=there.offset, arm=_ZERO, turns=True), there.arm


def _hinge(m: Description, q: Configuration, joint: int, frame: Frame) -> _Joint:
    at, pos, axis = m.jnt_qposadr[joint], sp.snap(m.jnt_pos[joint]), sp.snap(m.jnt_axis[joint])
    # A wheel's angle grows without bound. Two turns leave its quaternion's sign as it was.
    period = 4 * math.pi
    angle = q.relative(at, m.qpos0[at] + period * nearest_integer(q.start[at] / period))
    pivot, step = _pivot_at(frame, pos)
    turned = pivot.rotated(sp.axis_angle_matrix(axis, angle), sp.axis_angle_quat(axis, angle))
    return turned.moved(-pos), [sp.spatial(pivot.mat @ axis, _ZERO)], step


def _ball(m: Description, q: Configuration, joint: int, frame: Frame) -> _Joint:
    at, pos = quaternion_address(m, joint) or 0, sp.snap(m.jnt_pos[joint])
    quat = q.change[at : at + 4]
    pivot, step = _pivot_at(frame, pos)
    turned = pivot.rotated(sp.quat_to_matrix(quat), quat)
    return turned.moved(-pos), [sp.spatial(axis, _ZERO) for axis in turned.mat.T], step


def _free(m: Description, q: Configuration, joint: int, frame: Frame) -> _Joint:
    position = slice(m.jnt_qposadr[joint], m.jnt_qposadr[joint] + 3)
    frame, turns, _ = _ball(
        m, q, joint, replace(_WORLD, anchor=q.start[position], shift=q.change[position])
    )
    return frame, [*(sp.spatial(_ZERO, axis) for axis in _WORLD.mat), *turns], _ZERO


_JOINTS = {
    JOINT.mjJNT_SLIDE.value: _slide,
    JOINT.mjJNT_HINGE.value: _hinge,
    JOINT.mjJNT_BALL.value: _ball,
    JOINT.mjJNT_FREE.value: _free,
}
