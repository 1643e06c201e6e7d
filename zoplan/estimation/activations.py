"""The actuators' inner state, which encoders do not measure."""

import math

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.actuation.static_controls import moment_arms
from zoplan.estimation.command_history import CommandHistory
from zoplan.estimation.force_residual import has_diverged
from zoplan.estimation.reading import Reading
from zoplan.physics.model.copies import WorkingCopy
from zoplan.physics.model.delays import hold_command
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_LONGEST_REPLAY = 1.0  # seconds between two states. After more, the activations start afresh
_CORRECTIONS = 50  # ticks. Later errors are more likely pushes, and must not wind a setpoint up


class ActivationTracker:
    """Starts the activations at rest, and then simulates them under the commands that were sent.

    An integrator never forgets a wrong start. If `corrects` is set, the measured motion therefore
    corrects the integrators during the first ticks.

    Attributes:
        last_state: The previous full flat state, from which the next simulation starts.
    """

    def __init__(self, model: mujoco.MjModel, corrects: bool) -> None:
        self.last_state: np.ndarray | None = None
        self._corrects = corrects
        self._corrections = 0
        self._copy: WorkingCopy | None = None
        self.adopt(model)

    def adopt(self, model: mujoco.MjModel) -> None:
        """Simulate an edited model from now on."""
        self._model = model
        self._is_copy_stale = True

    def fill_in(self, reading: Reading, history: CommandHistory) -> None:
        """Write "act" and "history" into `reading.flat`, where they are missing."""
        if not (missing := reading.missing_actuator_state):
            self._corrections = _CORRECTIONS
            return
        flat = reading.flat
        parts = reading.parts
        elapsed = math.inf if self.last_state is None else flat[0] - self.last_state[0]
        data = self._replay(reading, history, elapsed) if 0 <= elapsed <= _LONGEST_REPLAY else None
        if data is None:
            self._corrections = 0
            if "act" in missing:
                flat[parts["act"]] = RestingControls(self._model).activations(flat[parts["qpos"]])
            if "history" in missing:
                ctrl = history.previous_command(reading, self._model)
                ctrl = flat[parts["ctrl"]] if ctrl is None else ctrl
                hold_command(self._model, flat[parts["history"]], flat[0], ctrl)
            return
        can_correct = self._corrects and elapsed and "qvel" not in reading.missing
        if can_correct and self._corrections < _CORRECTIONS:
            self._corrections += 1
            self._correct(data, (flat[parts["qvel"]] - data.qvel) / elapsed)
        for name in missing:
            flat[parts[name]] = getattr(data, name)

    def _working_copy(self) -> WorkingCopy:
        if self._copy is None:
            self._copy = WorkingCopy(self._model)
        elif self._is_copy_stale:
            self._copy.overwrite(self._model)
        self._is_copy_stale = False
        return self._copy

    def _replay(
        self, reading: Reading, history: CommandHistory, elapsed: float
    ) -> mujoco.MjData | None:
        """Simulate from the previous state up to the reading. Return None if that fails."""
        assert self.last_state is not None
        working = self._working_copy()
        data = working.data
        mujoco.mj_setState(working.model, data, self.last_state, FULL_STATE)
        data.warning.number[:] = 0
        if not elapsed:
            return data
        steps = max(1, math.ceil(elapsed / self._model.opt.timestep - 0.01))
        if (controls := history.controls(reading, self.last_state[0], steps)) is None:
            return None
        working.model.opt.timestep = elapsed / steps
        with quiet_mujoco():
            for data.ctrl in controls:
                mujoco.mj_step(working.model, data)
        return None if has_diverged(data) else data

    def _correct(self, data: mujoco.MjData, unexplained: np.ndarray) -> None:
        """Move the integrators towards values that explain an acceleration [nv]."""
        model = self._model
        gains = model.actuator_gainprm[:, 0]
        integrators = (mujoco.mjtDyn.mjDYN_INTEGRATOR, mujoco.mjtDyn.mjDYN_PID)
        integrates = np.isin(model.actuator_dyntype, integrators)
        chosen = np.flatnonzero(integrates & (gains != 0) & (model.actuator_outnum == 1))
        if not chosen.size:
            return
        force = np.empty(model.nv)
        mujoco.mj_mulM(model, data, force, unexplained)
        per_unit = moment_arms(model, data)[model.actuator_outadr[chosen]].T * gains[chosen]
        at = model.actuator_actadr[chosen] + model.actuator_actnum[chosen] - 1
        moved = data.act[at] + np.linalg.lstsq(per_unit, force)[0] * 2 / (self._corrections + 1)
        within = moved.clip(*model.actuator_actrange[chosen].T)
        data.act[at] = np.where(model.actuator_actlimited[chosen], within, moved)
