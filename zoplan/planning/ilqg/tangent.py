"""Small changes of states and controls: how large they are, and how they add and subtract.

A state is qpos, qvel and act, [nq + nv + na]. A change of it has nx = 2 nv + na entries, since a
quaternion changes by a rotation vector in its own frame, as in `mj_differentiatePos`.
"""

from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.model.anatomy import translating_dofs
from zoplan.physics.model.state import left_products, quaternion_addresses

# The differences are wide, so that they feel a contact that is about to begin or end. With a fifth
# of these widths, a quadruped walks but trips when it runs.
_ANGLE = 0.1  # radians
_DISTANCE = 0.025  # of the robot's size
_RATE = 15.0  # a velocity changes by so many of those per second
_CONTROL = 0.3  # of the control that moves a joint briskly


@dataclass(frozen=True, eq=False)
class Tangent:
    """The coordinates in which iLQG works. Its unit for each entry is that entry's width.

    Attributes:
        state_widths: [nx].
        control_widths: [nu]. A control with a width of zero is left alone.
        quaternions: For each quaternion, its first entry in a state and in a change.
        plain: For the entries of a change that are no rotations, their places there and in a state.
    """

    state_widths: np.ndarray
    control_widths: np.ndarray
    quaternions: list[tuple[int, int]]
    plain: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, model: mujoco.MjModel, size: float, brisk: np.ndarray) -> "Tangent":
        """Return the coordinates for a robot of that size, which the controls `brisk` [nu] move."""
        positions = np.where(translating_dofs(model), _DISTANCE * size, _ANGLE)
        controls = _CONTROL * brisk
        widths = [positions, _RATE * positions, _activation_widths(model, controls)]
        addresses = quaternion_addresses(model).tolist()
        quaternions = [(at, at - number) for number, at in enumerate(addresses)]
        in_state = np.arange(model.nq + model.nv + model.na)
        in_change = np.arange(2 * model.nv + model.na)
        plain = (
            np.delete(in_change, [to + k for _, to in quaternions for k in range(3)]),
            np.delete(in_state, [at + k for at, _ in quaternions for k in range(4)]),
        )
        return cls(np.concatenate(widths), controls, quaternions, plain)

    def neighbours(self, states: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Move states [T, size] by `signs` [nx, P] times the widths. Return [size, T, P]."""
        changes = signs * self.state_widths[:, None]
        in_change, in_state = self.plain
        offsets = np.zeros((states.shape[1], signs.shape[1]))
        offsets[in_state] = changes[in_change]
        moved = states.T[:, :, None] + offsets[:, None]
        for at, to in self.quaternions:
            turns = changes[to : to + 3]
            angles = np.linalg.norm(turns, axis=0)
            quats = np.vstack([np.cos(angles / 2), turns * np.sinc(angles / (2 * np.pi)) / 2])
            moved[at : at + 4] = (left_products(states[:, at : at + 4]) @ quats).swapaxes(0, 1)
        return moved

    def projections(self, states: np.ndarray) -> np.ndarray:
        """Return the matrices [T, nx, size] that turn small differences from states into changes.

        The changes are in widths.
        """
        matrices = np.zeros((len(states), len(self.state_widths), states.shape[1]), np.float32)
        matrices[:, *self.plain] = 1 / self.state_widths[self.plain[0]]
        for at, to in self.quaternions:
            undo = left_products(states[:, at : at + 4] * [1, -1, -1, -1])
            widths = self.state_widths[to : to + 3, None]
            matrices[:, to : to + 3, at : at + 4] = 2 * undo[:, 1:] / widths
        return matrices


def _activation_widths(model: mujoco.MjModel, control_widths: np.ndarray) -> np.ndarray:
    """Return the widths [na]. An activation follows its control, or else sums it over time."""
    first = np.append(control_widths, 0.0)[model.actuator_ctrladr] * (model.actuator_ctrlnum > 0)
    widths = np.where(first > 0, first, _CONTROL)
    integrates = model.actuator_dyntype == mujoco.mjtDyn.mjDYN_INTEGRATOR.value
    return np.repeat(np.where(integrates, widths / _RATE, widths), model.actuator_actnum)
