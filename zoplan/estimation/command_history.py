"""The commands that have gone to the robot, and what can be told from them.

A controller knows each command that it sends. A planner knows only the plan or the action that it
handed out, and has to judge from the next state what its user did with that.
"""

import bisect
import collections
import operator
from collections.abc import MutableSequence, Sequence
from typing import NamedTuple, Protocol

import mujoco
import numpy as np

from zoplan.actuation.control_space import control_space
from zoplan.actuation.pd_servo import Servo
from zoplan.actuation.static_controls import carrying_controls
from zoplan.estimation.disturbance import Drives
from zoplan.estimation.force_residual import Drive
from zoplan.estimation.reading import Reading
from zoplan.physics.model.state import State, state_slices

_TIME = operator.itemgetter(0)


class PlannedControls(Protocol):
    """What the history needs of a plan. Delays are seconds from the plan's start."""

    @property
    def start(self) -> np.ndarray:
        """The flat state that it was made from."""

    @property
    def dt(self) -> float:
        """The seconds between two of its controls."""

    @property
    def servo(self) -> Servo | None:
        """The PD law whose setpoints the plan's values are, if there is one."""

    def values(self, steps: int) -> np.ndarray:
        """Return the planning model's controls for the first steps, [steps, nu]."""

    def values_at(self, delays: np.ndarray) -> np.ndarray:
        """Return the curve's values at any delays, [T, nu]."""

    def action(self, delay: float, state: np.ndarray | None) -> np.ndarray:
        """Return the plant's control [nu] in a flat state, or else in the predicted one."""


class Sent(NamedTuple):
    """A command from `time` on. The robot holds `ctrl` [nu], or without that follows `plan`.

    A command that has a `plan` went to the planner's user, who may have sent something else.
    """

    time: float
    ctrl: np.ndarray | None
    plan: PlannedControls | None = None


class CommandHistory:
    """The newest `capacity` commands, each of which acts `delay` seconds after it was sent.

    One thread may add commands while another takes a `snapshot`.
    """

    def __init__(self, capacity: int = 1, delay: float = 0.0) -> None:
        self._sent: MutableSequence[Sent] = collections.deque(maxlen=capacity)
        self._delay = delay

    def add(self, command: Sent) -> None:
        """Note the newest command."""
        self._sent.append(command)

    def clear(self) -> None:
        """Forget all commands."""
        self._sent.clear()

    def snapshot(self) -> "CommandHistory":
        """Return a copy that later commands do not reach."""
        frozen = CommandHistory(delay=self._delay)
        frozen._sent = list(self._sent)
        return frozen

    @property
    def last(self) -> Sent | None:
        """The newest command."""
        return self._sent[-1] if self._sent else None

    def held_at(self, time: float) -> np.ndarray:
        """Return the control [nu] that was sent last by that time, or else the earliest one."""
        ctrl = self._sent[max(0, bisect.bisect(self._sent, time, key=_TIME) - 1)].ctrl
        assert ctrl is not None
        return ctrl

    def previous_command(self, reading: Reading, model: mujoco.MjModel) -> np.ndarray | None:
        """Return the command [nu] that acts as a tick begins, or None if the reading tells it.

        Costs read it as `traj.previous_ctrl`.
        """
        flat = reading.flat
        last = self.last
        is_missing = "ctrl" in reading.missing
        if not model.nu:
            return None
        if last is None or flat[0] < last.time:
            return _ctrl_or_resting(model, flat) if is_missing or reading.is_data else None
        if not is_missing or last.ctrl is not None or last.plan is None:
            return last.ctrl if is_missing else None
        passed = flat[0] - last.time
        if not passed:  # the plan is being improved, and none of it has been executed
            return last.plan.start[reading.parts["ctrl"]]
        delay = passed - last.plan.dt
        return last.plan.action(delay, flat) if delay > 1e-9 else last.plan.action(0, None)

    def controls(self, reading: Reading, begin: float, steps: int) -> np.ndarray | None:
        """Return the controls [steps, nu] of equal steps from `begin` up to the reading.

        A plan gives those of the planning model. The result is None before the first command.
        """
        if (last := self.last) is None:
            return None
        middles = (np.arange(steps) + 0.5) * ((reading.flat[0] - begin) / steps)
        if last.plan is None:
            return np.array([self.held_at(time) for time in begin + middles - self._delay])
        if "ctrl" not in reading.missing and last.plan.servo is None:
            return np.tile(reading.flat[reading.parts["ctrl"]], (steps, 1))
        rows = np.zeros(steps, int)
        if last.ctrl is None:
            rows = ((middles + max(0.0, begin - last.time)) / last.plan.dt).astype(int)
        return last.plan.values(rows[-1] + 1)[rows]

    def drives(self, reading: Reading, before: np.ndarray, delays: np.ndarray) -> Drives:
        """Return what may have driven the robot from the flat state `before` up to the reading.

        `delays` [T] tell when each physics step between the two begins.
        """
        if (last := self.last) is None:
            return Drives([])
        if last.plan is not None:
            # With unknown activations, the actuators' own forces would pass for a disturbance.
            is_unknown = last.time != before[0] or bool(reading.missing_actuator_state)
            return Drives([]) if is_unknown else _drives_of(last.plan, reading, before, delays)
        times = before[0] + delays + (reading.flat[0] - before[0]) / len(delays) / 2 - self._delay
        if times[0] < self._sent[0].time:
            return Drives([])
        rows = [self.held_at(time) for time in times.tolist()]
        return Drives([lambda step, data: rows[step]])


def first_command(model: mujoco.MjModel, flat: np.ndarray, state: object) -> np.ndarray:
    """Return the command [nu] that acts before any plan, in a state and its `flat` form."""
    if not model.nu or (isinstance(state, State) and state.ctrl is not None):
        return flat[state_slices(model).get("ctrl", slice(0))].copy()
    return _ctrl_or_resting(model, flat)


def _ctrl_or_resting(model: mujoco.MjModel, flat: np.ndarray) -> np.ndarray:
    """Take a ctrl of zeros as not set. It would order a position servo to jump."""
    if (ctrl := flat[state_slices(model)["ctrl"]]).any():
        return ctrl.copy()
    space = control_space(model)
    return carrying_controls(model, flat).clip(space.low, space.high)


def _drives_of(
    plan: PlannedControls, reading: Reading, before: np.ndarray, delays: np.ndarray
) -> Drives:
    """Return what a planner's user may have done with a plan, judging by the states' ctrl."""
    servo = plan.servo
    first = plan.action(0.0, None)
    earlier = before[reading.parts["ctrl"]]
    latest = reading.flat[reading.parts["ctrl"]]

    def following(rows: np.ndarray) -> Sequence[Drive]:
        if servo is None:
            return [lambda step, data: rows[step]]
        return [
            lambda step, data: servo.ctrl(rows[step], data.qpos, data.qvel),
            lambda step, data: servo.ctrl(rows[0], data.qpos, data.qvel),
        ]

    if "ctrl" in reading.missing:
        likely = [first] if servo is None else [first, *following(plan.values_at(delays))]
        return Drives(likely, lambda: [*following(plan.values_at(delays)), np.zeros_like(first)])
    if _is_among(latest, first):
        return Drives([latest])
    if (latest == earlier).all():
        return Drives([])  # perhaps an MjData that only carries measurements
    rows = plan.values_at(delays)
    if servo is not None:
        return Drives(following(rows), lambda: [latest])
    if _is_among(latest, rows[-1]):
        return Drives(following(rows))
    # The user's own controls may have changed at any moment in between.
    return Drives([latest, first if _is_among(latest, rows) else earlier])


def _is_among(ctrl: np.ndarray, rows: np.ndarray) -> bool:
    return bool((np.abs(rows - ctrl) <= 1e-6 * np.abs(ctrl) + 1e-12).all(axis=-1).any())
