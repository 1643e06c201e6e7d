"""A robot with both a MuJoCo model and a Pinocchio model."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zoplan.physics.model.state import State, StatePacker
from zoplan.robots.joint_map import JointMap
from zoplan.robots.urdf.skeleton import pinocchio_model


@dataclass(frozen=True, eq=False)
class Robot:
    """The result of `load_urdf`. Bodies, joints and actuators have their names from the URDF.

    Attributes:
        model: The MuJoCo model. Each joint has a motor, whose control is its torque or force.
        spec: The base for a scene: add a floor or sites to a copy, and compile that.
        velocity_limits: The limits that the URDF gives, by joint name.
        notes: Messages about what was left out or looks wrong.
    """

    model: mujoco.MjModel
    spec: mujoco.MjSpec = field(repr=False)
    velocity_limits: Mapping[str, float]
    notes: tuple[str, ...]
    _skeleton: str = field(repr=False)

    @functools.cached_property
    def pinocchio(self) -> Any:
        """The same robot as a `pinocchio.Model`. It needs the package `pin`."""
        return pinocchio_model(self._skeleton)

    def to_pinocchio(self, state: State | mujoco.MjData) -> tuple[np.ndarray, np.ndarray]:
        """Return Pinocchio's configuration and velocity for a state of `model`."""
        flat = self._packer.pack(state)
        parts = self._packer.slices
        qpos, qvel = (flat[parts.get(name, slice(0))] for name in ("qpos", "qvel"))
        return self._joints.configuration(qpos), self._joints.velocity(qpos, qvel)

    def from_pinocchio(self, q: ArrayLike, v: ArrayLike | None = None, time: float = 0.0) -> State:
        """Return the state of `model` for Pinocchio's configuration and velocity."""
        sizes = (self.pinocchio.nq, self.pinocchio.nv)
        q = np.asarray(q, float)
        v = np.zeros(sizes[1]) if v is None else np.asarray(v, float)
        if (q.shape, v.shape) != (sizes[:1], sizes[1:]):
            raise ValueError(
                f"q and v must have {sizes[0]} and {sizes[1]} entries, not the shapes"
                f" {list(q.shape)} and {list(v.shape)}."
            )
        qpos = self._joints.qpos(q)
        return State(time=time, qpos=qpos, qvel=self._joints.qvel(qpos, v))

    @functools.cached_property
    def _joints(self) -> JointMap:
        return JointMap(self.model, self.pinocchio)

    @functools.cached_property
    def _packer(self) -> StatePacker:
        return StatePacker(self.model)
