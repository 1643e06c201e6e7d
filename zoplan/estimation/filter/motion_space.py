"""Motions, and small changes of them.

A motion is qpos, qvel and act, [nq + nv + na]. A change has 2 nv + na entries, since a quaternion
changes by a rotation vector in its own frame, as in `mj_differentiatePos`.
"""

import mujoco
import numpy as np

from zoplan.physics.model.anatomy import robot_size, translating_dofs
from zoplan.physics.model.state import initial_data, quaternion_addresses


class MotionSpace:
    """The arithmetic of one model's motions.

    Attributes:
        size: The entries of a motion.
        dimension: The entries of a change.
        lengths: For each degree of freedom, a large move: a radian, or the robot's size, [nv].
    """

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model
        self.size = model.nq + model.nv + model.na
        self.dimension = 2 * model.nv + model.na
        data = initial_data(model)
        mujoco.mj_kinematics(model, data)
        self.lengths = np.where(translating_dofs(model), robot_size(model, data), 1.0)
        addresses = quaternion_addresses(model).tolist()
        self._quaternions = [(at, at - number) for number, at in enumerate(addresses)]
        self._plain = np.delete(
            np.arange(self.size), [at + k for at in addresses for k in range(4)]
        )
        turns = [to + k for _, to in self._quaternions for k in range(3)]
        self._plain_changes = np.delete(np.arange(self.dimension), turns)

    def moved(self, motion: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the motion after a change of any size."""
        model = self._model
        result = motion.copy()
        mujoco.mj_integratePos(model, result[: model.nq], change[: model.nv], 1.0)
        result[model.nq :] += change[model.nv : self.dimension]
        return result

    def offsets(self, motion: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return what small changes [dimension, N] add to a motion, [size, N]."""
        offsets = np.empty((self.size, changes.shape[1]))
        offsets[self._plain] = changes[self._plain_changes]
        for at, to in self._quaternions:
            offsets[at : at + 4] = _turning(motion[at : at + 4]) @ changes[to : to + 3] / 2
        return offsets

    def changes(self, motion: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the changes [dimension, N] that small offsets [size, N] from a motion are."""
        changes = np.empty((self.dimension, offsets.shape[1]))
        changes[self._plain_changes] = offsets[self._plain]
        for at, to in self._quaternions:
            changes[to : to + 3] = 2 * _turning(motion[at : at + 4]).T @ offsets[at : at + 4]
        return changes

    def normalise(self, motion: np.ndarray) -> None:
        """Give a motion's quaternions unit length, in place."""
        mujoco.mj_normalizeQuat(self._model, motion[: self._model.nq])


def dof_names(model: mujoco.MjModel) -> list[str]:
    """Return a name for each degree of freedom. A joint without a name has that of its body."""
    suffixes = {6: ("x", "y", "z", "roll", "pitch", "yaw"), 3: ("roll", "pitch", "yaw")}
    names: list[str] = []
    for joint, count in enumerate(np.bincount(model.dof_jntid, minlength=model.njnt).tolist()):
        body = model.body(model.jnt_bodyid[joint])
        of_body = body.name if body.jntnum[0] == 1 else ""
        name = model.joint(joint).name or of_body or f"joint {joint}"
        names += [f"{name} {suffix}" for suffix in suffixes[count]] if count > 1 else [name]
    return names


def _turning(quat: np.ndarray) -> np.ndarray:
    """Return the matrix [4, 3] that multiplies a pure quaternion by `quat` from the left."""
    w, x, y, z = quat.tolist()
    return np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]])
