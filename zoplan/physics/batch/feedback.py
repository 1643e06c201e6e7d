"""Linear feedback on the state, with gains and a reference that change from step to step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from zoplan.physics.model.state import quaternion_addresses, unit_quaternions
from zoplan.physics.model.timed import numbers


@dataclass(frozen=True, eq=False)
class Feedback:
    """Adds `gains[t] @ (x - reference[t])` to control t, where x is the state before that control.

    Attributes:
        gains: [T, nu, 2 nv + na], for the differences of position, velocity and activation. The
            difference of two positions is that of `mj_differentiatePos`.
        reference: qpos with unit quaternions, qvel and act, [T, nq + nv + na].
    """

    gains: np.ndarray
    reference: np.ndarray

    @classmethod
    def none(cls, model: mujoco.MjModel, reference: np.ndarray) -> "Feedback":
        """Return a law that adds nothing, for any valid states [T, nq + nv + na]."""
        shape = (len(reference), model.nu, 2 * model.nv + model.na)
        return cls(np.zeros(shape, np.float32), reference)

    def between(self, first: int, last: int) -> "Feedback":
        """Return the law for the steps from `first` up to `last`."""
        return Feedback(self.gains[first:last], self.reference[first:last])

    def controls(
        self, model: mujoco.MjModel, step: int, fields: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Return its part of the controls [N, nu], from qpos, qvel and act, each [N, 1, ...]."""
        states = np.hstack([fields[name][:, 0] for name in ("qpos", "qvel", "act")])
        return state_errors(model, states, self.reference[step]) @ self.gains[step].T


def parse_feedback(model: mujoco.MjModel, gains: Any, reference: Any, steps: int) -> Feedback:
    """Check a user's arrays. Either may leave out the axis of time, and then holds throughout."""
    if gains is None or reference is None:
        raise ValueError("Give both gains and reference, or neither.")
    rates = model.nv + model.na
    gains = _over_time(gains, "gains", (steps, model.nu, model.nv + rates), "nu, 2 nv + na")
    reference = _over_time(reference, "reference", (steps, model.nq + rates), "nq + nv + na")
    return Feedback(gains, unit_quaternions(reference, quaternion_addresses(model)))


def state_errors(model: mujoco.MjModel, states: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the differences [..., 2 nv + na] of states [..., nq + nv + na] from references."""
    errors = states - reference
    addresses = quaternion_addresses(model)
    if not addresses.size:
        return errors
    # A sample that has diverged is marked by its back end. Here it must only raise no error.
    states = unit_quaternions(np.nan_to_num(states, posinf=0, neginf=0), addresses)
    for at in addresses.tolist():
        wanted, found = (
            Rotation.from_quat(each[..., at : at + 4].reshape(-1, 4), scalar_first=True)
            for each in np.broadcast_arrays(reference, states)
        )
        errors[..., at + 1 : at + 4] = (
            (wanted.inv() * found).as_rotvec().reshape(*errors.shape[:-1], 3)
        )
    return np.delete(errors, addresses, axis=-1)


def _over_time(given: Any, name: str, shape: tuple[int, ...], axes: str) -> np.ndarray:
    values = numbers(given, name)
    if values.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have the shape [steps, {axes}] = {list(shape)}, or {list(shape[1:])} for"
            f" all steps, not {list(values.shape)}."
        )
    return np.broadcast_to(values, shape)
