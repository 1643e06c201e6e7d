"""What a plan keeps of its tick, so that it can give actions and predict states later."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import mujoco
import numpy as np

from zoplan.actuation.command_window import Window
from zoplan.curves.curve import Curve
from zoplan.physics.model.mocap import Step, step_along
from zoplan.physics.model.state import FULL_STATE, State, StatePacker
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.decoder import Decoder


@dataclass(frozen=True, eq=False)
class NominalTrajectory:
    """One curve's normalised `knots` [K, nu], from the flat state `start` of the planning model."""

    model: mujoco.MjModel
    packer: StatePacker
    step: Step
    start: np.ndarray
    decoder: Decoder
    curve: Curve
    knots: np.ndarray
    mocap: np.ndarray | None = None
    window: Window | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A function of `Dynamics` may not pickle, so its prediction travels in its place."""
        kept = {} if self.step is mujoco.mj_step else {"prediction": self.prediction}
        # Without the decoder's tensors, which may be on a GPU, and the packer's second model.
        return {
            **vars(self),
            **kept,
            "decoder": replace(self.decoder),
            "step": None,
            "packer": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, step=mujoco.mj_step, packer=StatePacker(state["model"]))
        for array in state.get("prediction", {}).values():
            array.flags.writeable = False

    def action(self, delay: float, state: State | mujoco.MjData | None) -> np.ndarray:
        """The plant's control `delay` seconds in, [nu]."""
        decoder = self.decoder
        if self.window is not None and decoder.servo is None:
            times, columns = decoder.dt * np.arange(decoder.steps), self.values(decoder.steps).T
            return np.array([np.interp(delay, times, column) for column in columns])
        if delay > 0:
            tried = min(delay, (decoder.steps - 1) * decoder.dt)  # no rollout went further
            value = decoder.values(self.curve, self.knots, np.array([tried]))[0]
        else:
            value = decoder.first_value(self.curve, self.knots)
        if decoder.servo is None:
            return value
        passed = min(decoder.steps, int(max(0, delay) / decoder.dt + 1e-6))
        if state is None and passed:
            qpos, qvel = (self.prediction[name][passed - 1] for name in ("qpos", "qvel"))
        else:
            flat = self.start if state is None else self.packer.pack(state)
            qpos, qvel = (flat[self.packer.slices[name]] for name in ("qpos", "qvel"))
        return decoder.servo.ctrl(value, qpos, qvel)

    def values(self, steps: int) -> np.ndarray:
        """The planning model's controls for its first steps, [steps, nu]."""
        values = self.decoder.values(self.curve, self.knots, self.decoder.dt * np.arange(steps))
        return values if self.window is None or self.decoder.servo else self.window.values(values)

    def states(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time [T], qpos [T, nq] and qvel [T, nv] after each of those controls."""
        model, data, dt = self.model, mujoco.MjData(self.model), self.decoder.dt
        qpos, qvel = np.empty((len(values), model.nq)), np.empty((len(values), model.nv))
        mujoco.mj_setState(model, data, self.start, FULL_STATE)
        path = self.mocap
        with quiet_mujoco():
            for step, data.ctrl in enumerate(values):
                path = step_along(path, self.step, model, data, round(dt / model.opt.timestep))
                qpos[step], qvel[step] = data.qpos, data.qvel
        return self.start[0] + dt * np.arange(1, len(values) + 1), qpos, qvel

    @functools.cached_property
    def prediction(self) -> dict[str, np.ndarray]:
        """Simulated on first use, so that a tick stores no more than its cost reads."""
        ctrl = self.values(self.decoder.steps)
        arrays = dict(zip(("time", "qpos", "qvel"), self.states(ctrl), strict=True))
        if (servo := self.decoder.servo) is not None:
            parts = self.packer.slices
            before = (np.vstack([self.start[parts[n]], arrays[n][:-1]]) for n in ("qpos", "qvel"))
            ctrl = servo.ctrl(ctrl, *before)
        arrays["ctrl"] = ctrl
        for array in arrays.values():
            array.flags.writeable = False
        return arrays
