"""Converts between MuJoCo's and Pinocchio's coordinates, matching joints by name.

Pinocchio puts a quaternion's w last, has a base's linear velocity in the base's own frame and its
pose relative to the joint's origin, and holds a continuous joint as a cosine and a sine.
"""

from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation


class JointMap:
    """Maps the joints of a MuJoCo model to those of a Pinocchio model.

    The MuJoCo model may have more joints than the robot, or lack some that are locked.

    Attributes:
        dofs: MuJoCo's index of each shared degree of freedom.
        rates: Pinocchio's index of each shared degree of freedom.
    """

    def __init__(self, model: mujoco.MjModel, robot: Any) -> None:
        self._qpos0 = np.array(model.qpos0)
        self._nv = (model.nv, robot.nv)
        self._neutral = np.zeros(robot.nq)
        plain, circular, shared = (list[tuple[int, int]]() for _ in range(3))
        self._bases: list[tuple[int, int, int, int, Rotation, np.ndarray]] = []
        joints = zip(robot.names, robot.joints, robot.jointPlacements, strict=True)
        for name, joint, origin in list(joints)[1:]:
            if joint.nv not in (1, 6):
                raise ValueError(f"Joint {name!r} is planar, which has no conversion to Pinocchio.")
            if joint.nq > 1:  # the neutral pose has a 1 as its cosine, or as its quaternion's w
                self._neutral[joint.idx_q + (6 if joint.nq == 7 else 0)] = 1
            own = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_JOINT, name)
            if own < 0:
                continue
            at = int(model.jnt_qposadr[own])
            dof = int(model.jnt_dofadr[own])
            shared += [(dof + i, joint.idx_v + i) for i in range(joint.nv)]
            if joint.nv == 6:
                frame = (Rotation.from_matrix(origin.rotation.copy()), origin.translation.copy())
                self._bases.append((at, joint.idx_q, dof, joint.idx_v, *frame))
            else:
                (plain if joint.nq == 1 else circular).append((at, joint.idx_q))
        self._plain, self._circular, (self.dofs, self.rates) = (
            np.array(pairs, int).reshape(-1, 2).T for pairs in (plain, circular, shared)
        )

    def configuration(self, qpos: np.ndarray) -> np.ndarray:
        """Return Pinocchio's q for MuJoCo's `qpos`."""
        q = self._neutral.copy()
        q[self._plain[1]] = qpos[self._plain[0]]
        if self._circular.size:
            angles = qpos[self._circular[0]]
            at = self._circular[1]
            q[at] = np.cos(angles)
            q[at + 1] = np.sin(angles)
        for own, at, _, _, rotation, shift in self._bases:
            q[at : at + 3] = rotation.inv().apply(qpos[own : own + 3] - shift)
            q[at + 3 : at + 7] = (rotation.inv() * _attitude(qpos, own)).as_quat()
        return q

    def qpos(self, q: np.ndarray) -> np.ndarray:
        """Return MuJoCo's qpos for `q`.

        A continuous joint's angle is within half a turn of zero.
        """
        qpos = self._qpos0.copy()
        at = self._circular[1]
        qpos[self._plain[0]] = q[self._plain[1]]
        qpos[self._circular[0]] = np.arctan2(q[at + 1], q[at])
        for own, first, _, _, rotation, shift in self._bases:
            qpos[own : own + 3] = rotation.apply(q[first : first + 3].copy()) + shift
            attitude = rotation * Rotation.from_quat(q[first + 3 : first + 7].copy())
            qpos[own + 3 : own + 7] = np.roll(attitude.as_quat(), 1)
        return qpos

    def velocity(self, qpos: np.ndarray, qvel: np.ndarray) -> np.ndarray:
        """Return Pinocchio's v for MuJoCo's `qvel`. Joint forces convert in the same way."""
        v = np.zeros(self._nv[1])
        v[self.rates] = qvel[self.dofs]
        for own, _, _, at, _, _ in self._bases:
            v[at : at + 3] = _attitude(qpos, own).inv().apply(v[at : at + 3])
        return v

    def qvel(self, qpos: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return MuJoCo's qvel for Pinocchio's `v`."""
        qvel = np.zeros(self._nv[0])
        qvel[self.dofs] = v[self.rates]
        for own, _, at, _, _, _ in self._bases:
            qvel[at : at + 3] = _attitude(qpos, own).apply(qvel[at : at + 3])
        return qvel


def _attitude(qpos: np.ndarray, at: int) -> Rotation:
    return Rotation.from_quat(np.roll(qpos[at + 3 : at + 7], -1))
