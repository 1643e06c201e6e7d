"""Predicts where the robot will be when a plan takes effect, by replaying commands on MuJoCo."""

import math
from collections.abc import Sequence

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.estimation.command_history import CommandHistory
from zoplan.estimation.force_residual import has_diverged
from zoplan.physics.model.copies import WorkingCopy
from zoplan.physics.model.mocap import Step
from zoplan.physics.model.state import FULL_STATE, flat_state
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco
from zoplan.realtime.laws.action_runner import ActionRunner
from zoplan.realtime.laws.tracking import Measured, TrackingLaw
from zoplan.realtime.schedule import Schedule, in_force


class Predictor:
    """Simulates a robot on which each command acts `delay` seconds after it is sent."""

    def __init__(self, plant: mujoco.MjModel, delay: float, step: Step) -> None:
        self._delay = delay
        self._step = step
        self._copy = WorkingCopy(plant)
        self._timestep = plant.opt.timestep

    @property
    def model(self) -> mujoco.MjModel:
        """The private copy of the plant's model. Its time step changes with each prediction."""
        return self._copy.model

    def adopt(self, plant: mujoco.MjModel) -> None:
        """Simulate an edited model from now on."""
        self._copy.overwrite(plant)
        self._timestep = plant.opt.timestep

    def predict(
        self,
        state: np.ndarray,
        until: float,
        history: CommandHistory,
        schedules: Sequence[Schedule],
        law: TrackingLaw,
        runner: ActionRunner | None = None,
    ) -> tuple[np.ndarray, list[Measured]]:
        """Return the flat state at `until`, and the joints on the way there, with both ends.

        From the full flat `state`, the commands in the history act, and then those that the law
        makes of the schedules. The result's ctrl is the last of them as the planner would have
        given it, which is without the part that carries the weight.

        With a `runner` the schedules hold actions, and its memory moves on to `until`.
        """
        data = self._copy.data
        mujoco.mj_setState(self.model, data, state, FULL_STATE)
        data.warning.number[:] = 0
        with quiet_mujoco():
            approach = self._simulate(until, history, schedules, law, runner)
        if has_diverged(data):
            raise ValueError("The model diverges from the observed state. Check its values.")
        if (history.last or schedules) and (weight := law.weight(data.qpos)) is not None:
            data.ctrl -= weight
        if schedules and law.limits.rate is not None:
            # Feedback is added to the next plan, and would pile up if that began with it too.
            sent = until - self._delay - self._timestep / 2
            data.ctrl -= law.correction(in_force(schedules, sent), sent, approach[-1])
        return flat_state(self.model, data), approach

    def _simulate(
        self,
        until: float,
        history: CommandHistory,
        schedules: Sequence[Schedule],
        law: TrackingLaw,
        runner: ActionRunner | None,
    ) -> list[Measured]:
        model = self.model
        data = self._copy.data
        begin = data.time
        approach = [Measured(begin, data.qpos.copy(), data.qvel.copy())]
        steps = max(0, math.ceil((until - begin) / self._timestep - 0.01))
        if is_carrier(model):  # a function cannot take part of a step
            steps = max(0, round((until - begin) / self._timestep))
        model.opt.timestep = dt = (until - begin) / steps if steps else self._timestep
        last = history.last
        ctrl = RestingControls(model)(data.qpos) if last is None else history.held_at(last.time)
        if runner is not None:
            runner.write(model, data)
        data.ctrl = ctrl
        for step in range(steps):
            time = begin + (step + 0.5) * dt - self._delay
            if schedules and (last is None or time > last.time):
                wanted = law.following(in_force(schedules, time), time, approach[-1], 0.0)
                if runner is not None:
                    state = flat_state(model, data)
                    wanted = runner.outputs(model, time - dt / 2, dt, state, wanted).ctrl
                    runner.write(model, data)
                ctrl = law.limited(wanted, ctrl, dt)
            elif last is not None:
                ctrl = history.held_at(time)
            data.ctrl = ctrl
            self._step(model, data, 1)
            approach.append(Measured(begin + (step + 1) * dt, data.qpos.copy(), data.qvel.copy()))
        data.time = until
        return approach
