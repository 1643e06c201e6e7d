"""Where the robot will be when a plan takes effect, by replaying the commands on MuJoCo."""

import bisect
import copy
import math
import operator
from collections.abc import Sequence

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.estimation.disturbance import Disturbance, Drives
from zoplan.physics.model.mocap import Step
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco
from zoplan.realtime.laws.tracking import Measured, TrackingLaw
from zoplan.realtime.schedule import Schedule, in_force
from zoplan.realtime.shared_state import Observed

Sent = Sequence[tuple[float, np.ndarray]]
_LONGEST_REPLAY = 1.0  # seconds between two states. After more, the activations start afresh
_TIME = operator.itemgetter(0)
_DIVERGED = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{n}")) for n in ("QPOS", "QVEL", "QACC")]


class Predictor:
    """For a robot on which each command acts `delay` seconds after it is sent."""

    def __init__(
        self, law: TrackingLaw, delay: float, step: Step, disturbance: Disturbance
    ) -> None:
        self._disturbance = disturbance
        self._law, self._delay, self._step = law, delay, step
        self._model, self._timestep = copy.copy(law.plant), law.plant.opt.timestep
        self._data, self._resting = mujoco.MjData(self._model), RestingControls(law.plant)
        self._last: tuple[Observed, np.ndarray] | None = None

    def predict(
        self, observed: Observed, until: float, sent: Sent, schedules: Sequence[Schedule]
    ) -> tuple[np.ndarray, list[Measured]]:
        """The flat state at `until`, and the joints on the way there, with both ends.

        After the commands that were `sent`, those of the `schedules` follow. The state's ctrl is
        the last of them, as the planner would have given it: without what carries the weight.
        It has the force that the model lacks, which is estimated here from the measured states.
        """
        with quiet_mujoco():
            act = self._activations(observed, sent) if self._model.na else None
            self._learn(observed, act, sent)
            self._seat(observed, act)
            approach = self._simulate(until, sent, schedules)
        if self._data.warning.number[_DIVERGED].any():
            raise ValueError("The model diverges from the observed state. Check its values.")
        if (sent or schedules) and (weight := self._law.weight(self._data.qpos)) is not None:
            self._data.ctrl -= weight
        if schedules and self._law.limits.rate is not None:
            # It is added to the next plan too. Within that plan as well, it would pile up.
            schedule = in_force(schedules, until - self._delay - self._timestep / 2)
            self._data.ctrl -= self._law.correction(schedule, approach[-1])
        flat = np.empty_like(observed.flat)
        mujoco.mj_getState(self._model, self._data, flat, FULL_STATE)
        return flat, approach

    def _learn(self, observed: Observed, act: np.ndarray | None, sent: Sent) -> None:
        model, flat = self._model, observed.flat

        def explain(before: np.ndarray, after: np.ndarray, delays: np.ndarray) -> Drives:
            times = before[0] + delays + (after[0] - before[0]) / len(delays) / 2 - self._delay
            if not sent or times[0] < sent[0][0] or model.nhistory:
                return Drives([])
            rows = [sent[bisect.bisect(sent, time, key=_TIME) - 1][1] for time in times.tolist()]
            return Drives([lambda step, data: rows[step]])

        if act is not None:
            flat, first = flat.copy(), 1 + model.nq + model.nv
            flat[first : first + model.na] = act
        self._disturbance.observe(self._law.plant, flat, explain)

    def _seat(self, observed: Observed, act: np.ndarray | None) -> None:
        flat = self._disturbance.applied_to(observed.flat)
        mujoco.mj_setState(self._model, self._data, flat, FULL_STATE)
        self._data.warning.number[:] = 0
        if act is not None:
            self._data.act = act

    def _activations(self, observed: Observed, sent: Sent) -> np.ndarray:
        """As measured, or else carried on from the state before."""
        (time, qpos, _), last = observed.joints, self._last
        self._seat(observed, None)
        if not observed.has_act:
            is_near = last is not None and 0 <= time - last[0].joints.time <= _LONGEST_REPLAY
            if last is not None and is_near and last[0].epoch == observed.epoch:
                self._seat(*last)
                self._simulate(time, sent, ())
            else:
                self._data.act = self._resting.activations(qpos)
        self._last = (observed, self._data.act.copy())
        return self._last[1]

    def _simulate(self, until: float, sent: Sent, schedules: Sequence[Schedule]) -> list[Measured]:
        model, data, law = self._model, self._data, self._law
        begin, approach = data.time, [Measured(data.time, data.qpos.copy(), data.qvel.copy())]
        steps = max(0, math.ceil((until - begin) / self._timestep - 0.01))
        if is_carrier(model):  # a function cannot take part of a step
            steps = max(0, round((until - begin) / self._timestep))
        model.opt.timestep = dt = (until - begin) / steps if steps else self._timestep
        data.ctrl = ctrl = sent[-1][1] if sent else self._resting(data.qpos)
        for step in range(steps):
            time = begin + (step + 0.5) * dt - self._delay
            if schedules and (not sent or time > sent[-1][0]):
                wanted = law.following(in_force(schedules, time), time, approach[-1], 0.0)
                ctrl = law.limited(wanted, ctrl, dt)
            elif sent:
                ctrl = sent[max(0, bisect.bisect(sent, time, key=_TIME) - 1)][1]
            data.ctrl = ctrl
            self._step(model, data, 1)
            approach.append(Measured(begin + (step + 1) * dt, data.qpos.copy(), data.qvel.copy()))
        data.time = until
        return approach
