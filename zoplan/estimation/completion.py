"""From a reading to the full state that a tick plans from."""

import functools

import mujoco
import numpy as np

from zoplan.estimation.activations import ActivationTracker
from zoplan.estimation.command_history import CommandHistory
from zoplan.estimation.disturbance import DisturbanceObserver
from zoplan.estimation.reading import Reading


class StateCompleter:
    """Adds what sensors do not measure: activations, the previous command and a disturbance.

    Args:
        plant: The model of the robot.
        period: The seconds between two readings.
        estimates_force: Whether a disturbance force is estimated.
        planning_model: The model that a plan's values are controls of, if the history holds plans.
            The commands are then not known for sure, so the motion also corrects the activations.
    """

    def __init__(
        self,
        plant: mujoco.MjModel,
        period: float,
        estimates_force: bool,
        planning_model: mujoco.MjModel | None = None,
    ) -> None:
        self._plant = plant
        self._force = np.zeros(plant.nv)
        self._disturbance = DisturbanceObserver(plant, period, estimates_force)
        self._activations = ActivationTracker(planning_model or plant, planning_model is not None)

    @property
    def force(self) -> np.ndarray:
        """The joint forces [nv] that the last completed state applies, with the disturbance."""
        return self._force

    def adopt(self, plant: mujoco.MjModel, planning_model: mujoco.MjModel | None = None) -> None:
        """Go on with edited models, and keep the estimates."""
        self._plant = plant
        self._disturbance.adopt(plant)
        self._activations.adopt(planning_model or plant)

    def reset(self) -> None:
        """Forget all earlier readings."""
        self._disturbance.reset()
        self._force = np.zeros_like(self._force)
        self._activations.last_state = None

    def complete(self, reading: Reading, history: CommandHistory) -> np.ndarray:
        """Return the full flat state. The completer keeps `reading.flat`, and may change it."""
        self._activations.fill_in(reading, history)
        self._disturbance.observe(reading.flat, functools.partial(history.drives, reading))
        state = reading.flat.copy()
        if (ctrl := history.previous_command(reading, self._plant)) is not None:
            state[reading.parts["ctrl"]] = ctrl
        self._disturbance.add_to(state)
        self._activations.last_state = state
        applied = state[reading.parts.get("qfrc_applied", slice(0))]
        if applied.tobytes() != self._force.tobytes():
            self._force = applied.copy()
        return state
