"""Random poses of a model, and how far apart two poses are, joint by joint."""

from dataclasses import dataclass

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.physics.model.state import quaternion_addresses, unit_quaternions

_JOINT = mujoco.mjtJoint
_REACH_RATIO = 3.0  # a translation's deviation is the robot's size, to within this factor


@dataclass(frozen=True, eq=False)
class PoseSpace:
    """The kinds of the entries of qpos. A part is a hinge, a slide, a position or a quaternion.

    Attributes:
        parts: The number of each entry's part, [nq].
        ranges: Those of the limited hinges and slides, and infinite ones for the rest, [2, nq].
        units: The change of each entry that counts as a large one, [nq].
        is_angle: Which entries belong to hinges, [nq].
        quaternions: The first entry of each quaternion.
    """

    parts: np.ndarray
    ranges: np.ndarray
    units: np.ndarray
    is_angle: np.ndarray
    quaternions: np.ndarray

    @classmethod
    def of(cls, model: mujoco.MjModel, size: float) -> "PoseSpace":
        """Return the poses of a model whose robot has that size."""
        quaternions = quaternion_addresses(model)
        entries = np.arange(model.nq)
        parts = np.searchsorted(np.union1d(model.jnt_qposadr, quaternions), entries, "right") - 1
        joints = np.searchsorted(model.jnt_qposadr, entries, "right") - 1
        kinds = model.jnt_type[joints]
        is_angle = kinds == _JOINT.mjJNT_HINGE.value
        is_limited = (is_angle | (kinds == _JOINT.mjJNT_SLIDE.value)) & model.jnt_limited[joints]
        ranges = np.where(is_limited, model.jnt_range[joints].T, [[-np.inf], [np.inf]])
        units = np.where(is_angle | np.isin(parts, parts[quaternions]), 1.0, size)
        return cls(parts, ranges, units, is_angle, quaternions)

    def anywhere(self, random: np.random.Generator, qpos: np.ndarray, count: int) -> np.ndarray:
        """Return poses [count, nq] from all over the joints' ranges, and from around `qpos`."""
        reach = _REACH_RATIO ** random.uniform(-1, 1, (count, 1))
        poses = qpos + reach * self.units * random.normal(size=(count, len(qpos)))
        for at in self.quaternions:
            poses[:, at : at + 4] = random.normal(size=(count, 4))
        is_limited = np.isfinite(self.ranges[0])
        ends = np.where(is_limited, self.ranges, [qpos - np.pi, qpos + np.pi])
        uniform = ends[0] + (ends[1] - ends[0]) * random.random(poses.shape)
        return self._legal(np.where(is_limited | self.is_angle, uniform, poses))

    def near(self, random: np.random.Generator, poses: np.ndarray, spread: float) -> np.ndarray:
        """Return a neighbour of each pose [N, nq]. The `spread` is in `units`."""
        return self._legal(poses + spread * self.units * random.normal(size=poses.shape))

    def squared_gaps(self, qpos: Tensor, goal: np.ndarray) -> Tensor:
        """Return how far each entry of poses [..., nq] is from a goal's, squared and in units."""
        gaps = (qpos - qpos.new_tensor(goal)) / qpos.new_tensor(self.units)
        for at in np.flatnonzero(self.is_angle).tolist():  # a chord forgets whole turns
            gaps[..., at] = 2 * (gaps[..., at] / 2).sin()
        for at in self.quaternions.tolist():  # a quaternion's negative is the same rotation
            quats = qpos[..., at : at + 4]
            wanted = qpos.new_tensor(goal[at : at + 4])
            gaps[..., at : at + 4] = quats - torch.sign(quats @ wanted)[..., None] * wanted
        return gaps.square_()

    def _legal(self, poses: np.ndarray) -> np.ndarray:
        return unit_quaternions(poses.clip(*self.ranges), self.quaternions)
