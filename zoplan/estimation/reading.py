"""A measured state, with a note of what was not measured."""

from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.model.state import State, StatePacker

_OPTIONAL = ("qvel", "act", "history", "ctrl")


class Reading(NamedTuple):
    """A state as it came from the user.

    Attributes:
        flat: The state in MuJoCo's flat form. What is missing has the model's default there.
        parts: Where each non-empty component lies in `flat`.
        missing: Which of "qvel", "act", "history" and "ctrl" the model has, but the state lacks.
        is_data: Whether it was an `MjData`, in which a ctrl of zeros may never have been set.
    """

    flat: np.ndarray
    parts: dict[str, slice]
    missing: tuple[str, ...] = ()
    is_data: bool = False

    @property
    def missing_actuator_state(self) -> list[str]:
        """Which of "act" and "history" are missing."""
        return [name for name in self.missing if name in ("act", "history")]


def read_state(state: State | mujoco.MjData, packer: StatePacker) -> Reading:
    """Check a user's state, and return it as a reading."""
    flat = packer.pack(state)
    parts = packer.slices
    if isinstance(state, mujoco.MjData):
        return Reading(flat, parts, (), True)
    missing = [name for name in _OPTIONAL if getattr(state, name) is None and name in parts]
    return Reading(flat, parts, tuple(missing))
