"""Steps a state through the commands that have been sent and have not acted yet."""

import mujoco
import numpy as np

from zoplan.estimation.force_residual import has_diverged
from zoplan.physics.model.copies import WorkingCopy
from zoplan.physics.model.delays import command_buffers
from zoplan.physics.model.state import FULL_STATE, state_slices
from zoplan.physics.quiet import quiet_mujoco


class Lookahead:
    """Predicts a robot on which no new command can act for `lead` seconds."""

    def __init__(self, plant: mujoco.MjModel, lead: float) -> None:
        self._copy = WorkingCopy(plant)
        self._lead = lead
        self._history = state_slices(plant)["history"]

    def adopt(self, plant: mujoco.MjModel) -> None:
        """Simulate an edited model from now on."""
        self._copy.overwrite(plant)

    def predict(self, state: np.ndarray) -> np.ndarray:
        """Return the flat state `lead` seconds later, for a model with that much less delay."""
        model = self._copy.model
        data = self._copy.data
        mujoco.mj_setState(model, data, state, FULL_STATE)
        data.warning.number[:] = 0
        with quiet_mujoco():
            mujoco.mj_step(model, data, max(1, round(self._lead / model.opt.timestep)))
        later = state.copy()
        if not has_diverged(data):
            mujoco.mj_getState(model, data, later, FULL_STATE)
        later[0] = state[0] + self._lead
        # On that model's clock, each command was sent so much later.
        history = later[self._history]
        history[:] = state[self._history]
        for buffer in command_buffers(model):
            history[buffer.times] += self._lead
        return later
