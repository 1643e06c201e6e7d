"""The actuators' inner state, where a `State` leaves it out, as encoders do."""

import copy
import math

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.actuation.static_controls import moment_arms
from zoplan.physics.model.state import FULL_STATE, State
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.nominal_trajectory import NominalTrajectory

_LONGEST_REPLAY = 1.0  # seconds between two states. After more, the activations start afresh
_CORRECTIONS = 50  # ticks. Later errors are more likely pushes, and must not wind a setpoint up
_DIVERGED = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{n}")) for n in ("QPOS", "QVEL", "QACC")]


class CarriedActivations:
    """They start at rest, and then follow from the controls that were planned.

    An integrator never forgets a wrong start, so at first the measured motion corrects it.

    Attributes:
        last: The previous plan.
        is_held: Whether only its first control was handed out.
    """

    def __init__(self) -> None:
        self.last: NominalTrajectory | None = None
        self.is_held = False
        self._source: mujoco.MjModel | None = None
        self._corrections = 0

    def fill_in(
        self,
        flat: np.ndarray,
        state: State | mujoco.MjData,
        model: mujoco.MjModel,
        slices: dict[str, slice],
    ) -> None:
        """Complete `flat`, which was packed from `state` for the planning model."""
        missing = [n for n in ("act", "history") if n in slices and getattr(state, n) is None]
        if not missing:
            self._corrections = _CORRECTIONS
            return
        if model is not self._source:
            self._source, self._model = model, copy.copy(model)
            self._data, self._resting = mujoco.MjData(self._model), RestingControls(model)
        elapsed = math.inf if self.last is None else flat[0] - self.last.start[0]
        applied = None if state.ctrl is None else flat[slices["ctrl"]]
        if not (0 <= elapsed <= _LONGEST_REPLAY and self._replay(elapsed, applied)):
            self._corrections = 0
            if "act" in missing:
                flat[slices["act"]] = self._resting.activations(flat[slices["qpos"]])
            return
        if elapsed and state.qvel is not None and self._corrections < _CORRECTIONS:
            self._corrections += 1
            self._correct((flat[slices["qvel"]] - self._data.qvel) / elapsed)
        for name in missing:
            flat[slices[name]] = getattr(self._data, name)

    def _replay(self, elapsed: float, applied: np.ndarray | None) -> bool:
        """Simulate from the previous state. False if that diverges."""
        model, data, last = self._model, self._data, self.last
        assert last is not None and self._source is not None
        mujoco.mj_setState(model, data, last.start, FULL_STATE)
        data.warning.number[:] = 0
        if not elapsed:
            return True
        steps = max(1, math.ceil(elapsed / self._source.opt.timestep - 0.01))
        model.opt.timestep = dt = elapsed / steps
        rows = ((np.arange(steps) + 0.5) * dt / last.decoder.dt).astype(int) * (not self.is_held)
        controls = last.values(rows[-1] + 1)[rows]
        if applied is not None and last.decoder.servo is None:
            controls[:] = applied
        with quiet_mujoco():
            for data.ctrl in controls:
                mujoco.mj_step(model, data)
        return not data.warning.number[_DIVERGED].any()

    def _correct(self, unexplained: np.ndarray) -> None:
        """Move the integrators towards values that explain that acceleration, [nv]."""
        model, data = self._model, self._data
        kinds, gains = model.actuator_dyntype, model.actuator_gainprm[:, 0]
        integrates = np.isin(kinds, (mujoco.mjtDyn.mjDYN_INTEGRATOR, mujoco.mjtDyn.mjDYN_PID))
        chosen = np.flatnonzero(integrates & (gains != 0) & (model.actuator_outnum == 1))
        if not chosen.size:
            return
        force, moments = np.empty(model.nv), moment_arms(model, data)
        mujoco.mj_mulM(model, data, force, unexplained)
        per_unit = moments[model.actuator_outadr[chosen]].T * gains[chosen]
        at = model.actuator_actadr[chosen] + model.actuator_actnum[chosen] - 1
        moved = data.act[at] + np.linalg.lstsq(per_unit, force)[0] * 2 / (self._corrections + 1)
        within = moved.clip(*model.actuator_actrange[chosen].T)
        data.act[at] = np.where(model.actuator_actlimited[chosen], within, moved)
