"""Between ROS messages and a MuJoCo model's arrays."""

from collections.abc import Sequence

import mujoco
import numpy as np
from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import JointState

import zoplan

_JOINT = mujoco.mjtJoint


class Layout:
    """Where a model has its named joints and its floating base, and the order of its commands.

    Attributes:
        joints: The index in qpos and that in qvel of each hinge and slide, by name.
        base: The same for the floating base, if there is one.
        order: For each entry of a command message, its control.
    """

    def __init__(self, model: mujoco.MjModel, commanded: Sequence[str] | None) -> None:
        self.model, self.joints = model, dict[str, tuple[int, int]]()
        self.base: tuple[int, int] | None = None
        for joint in map(model.joint, range(model.njnt)):
            kind, places = int(joint.type[0]), (int(joint.qposadr[0]), int(joint.dofadr[0]))
            if kind == _JOINT.mjJNT_FREE and self.base is None:
                self.base = places
            elif kind in (_JOINT.mjJNT_HINGE, _JOINT.mjJNT_SLIDE) and joint.name:
                self.joints[joint.name] = places
            else:
                raise ValueError(
                    f"No message holds the state of joint {joint.name or joint.id!r}. The model may"
                    " have named hinges and slides, and one floating base."
                )
        on_joint = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
        driven = [
            model.joint(model.actuator_trnid[a, 0]).name if on_joint[a] else model.actuator(a).name
            for a in range(model.nactuator)
        ]
        if commanded is not None and (
            not isinstance(commanded, list) or sorted(map(str, commanded)) != sorted(driven)
        ):
            raise ValueError(f"joints must list each of {driven} once, not {commanded}.")
        self.order = [driven.index(name) for name in commanded] if commanded else range(model.nu)

    def joint_state(self, data: mujoco.MjData, stamp: Time) -> JointState:
        """Of a simulation."""
        message = JointState(name=list(self.joints))
        message.header.stamp = stamp
        message.position = [float(data.qpos[at]) for at, _ in self.joints.values()]
        message.velocity = [float(data.qvel[at]) for _, at in self.joints.values()]
        return message

    def odometry(self, data: mujoco.MjData, stamp: Time) -> Odometry:
        """Of a simulation with a floating base. Its twist is in the base's own frame."""
        assert self.base is not None
        pose, twist = data.qpos[self.base[0] :][:7], data.qvel[self.base[1] :][:6]
        message, quat = Odometry(child_frame_id="base"), np.roll(pose[3:], -1)
        message.header.stamp, message.header.frame_id = stamp, "odom"
        p, q, v, w = _parts(message)
        p.x, p.y, p.z = pose[:3].tolist()
        q.x, q.y, q.z, q.w = quat.tolist()
        v.x, v.y, v.z = Rotation.from_quat(quat).inv().apply(twist[:3]).tolist()
        w.x, w.y, w.z = twist[3:].tolist()
        return message


def _parts(message: Odometry) -> tuple:
    pose, twist = message.pose.pose, message.twist.twist
    return pose.position, pose.orientation, twist.linear, twist.angular


class StateAssembler:
    """Puts one state together from messages that each hold a part, at times of their own."""

    def __init__(self, layout: Layout) -> None:
        self._layout, model = layout, layout.model
        self._qpos, self._qvel = model.qpos0.copy(), np.zeros(model.nv)
        self._stamps = np.full(model.nv, -np.inf)
        ties = (model.eq_type == mujoco.mjtEq.mjEQ_JOINT.value) & (model.eq_obj2id >= 0)
        self._mimics = {
            model.joint(model.eq_obj1id[tie]).name: (
                model.joint(model.eq_obj2id[tie]).name,
                *model.eq_data[tie, :2],
            )
            for tie in np.flatnonzero(ties)
        }

    def add_joints(self, message: JointState, time: float) -> None:
        """Joints of other names are ignored. A mimic that is not reported follows its leader."""
        if not len(message.name) == len(message.position) == len(message.velocity):
            if not self._layout.joints.keys().isdisjoint(message.name):
                raise ValueError("A JointState needs a position and a velocity for each name.")
            return
        values = zip(message.position, message.velocity, strict=True)
        readings = dict(zip(message.name, values, strict=True))
        for mimic, (leader, offset, factor) in self._mimics.items():
            if leader in readings and mimic not in readings:
                position, speed = readings[leader]
                readings[mimic] = (offset + factor * position, factor * speed)
        for name in readings.keys() & self._layout.joints.keys():
            at, dof = self._layout.joints[name]
            self._qpos[at], self._qvel[dof], self._stamps[dof] = *readings[name], time

    def add_base(self, message: Odometry, time: float) -> None:
        """MuJoCo wants the linear velocity in the world's frame, and w first."""
        assert self._layout.base is not None
        (at, dof), (p, q, v, w) = self._layout.base, _parts(message)
        self._qpos[at : at + 7] = p.x, p.y, p.z, q.w, q.x, q.y, q.z
        mujoco.mju_rotVecQuat(self._qvel[dof : dof + 3], (v.x, v.y, v.z), (q.w, q.x, q.y, q.z))
        self._qvel[dof + 3 : dof + 6], self._stamps[dof : dof + 6] = (w.x, w.y, w.z), time

    def missing(self, time: float, timeout: float) -> list[str]:
        """The parts that were not reported within `timeout` of `time`."""
        is_known = np.abs(time - self._stamps) <= timeout
        names = [name for name, (_, dof) in self._layout.joints.items() if not is_known[dof]]
        base = self._layout.base
        return names if base is None or is_known[base[1]] else [*names, "the odometry"]

    def state(self, time: float) -> zoplan.State:
        """With every part moved on to `time`. None may be missing."""
        qpos, model = self._qpos.copy(), self._layout.model
        if (base := self._layout.base) is None or qpos[base[0] + 3 : base[0] + 7].any():
            # It would turn the zero quaternion of an empty message into a plausible one.
            mujoco.mj_integratePos(model, qpos, self._qvel * (time - self._stamps), 1.0)
        return zoplan.State(time=time, qpos=qpos, qvel=self._qvel)
