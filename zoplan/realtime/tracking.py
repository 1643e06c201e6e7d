"""From a plan and the newest state to a command."""

import math
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.planning.control_space import control_space
from zoplan.planning.servo import make_servo
from zoplan.planning.settings import Settings
from zoplan.realtime.drives import find_drives
from zoplan.realtime.options import Options, pair_per_control, per_control
from zoplan.realtime.schedule import Schedule, Table
from zoplan.realtime.worker import Outcome
from zoplan.robots.feedforward import Feedforward

_INSTANT = 1e-300  # no time at all, but an infinite rate times zero is NaN


class Measured(NamedTuple):
    """The joints at one time."""

    time: float
    qpos: np.ndarray
    qvel: np.ndarray


class TrackingLaw:
    """For one model. It never changes, so commands and predictions share it.

    Attributes:
        plant: The model of the robot that gets the commands.
        planned: The model to plan on. With feed-forward, the robot in it has no weight to carry.
        tracks: The planner's own (kp, kd), [2, nu], if its plans are setpoints.
        feedback: (kp, kd) about the predicted nominal, [2, nu].
    """

    def __init__(self, model: mujoco.MjModel, options: Options, settings: Settings) -> None:
        nu, space, self.drives = model.nu, control_space(model), find_drives(model)
        self.plant = self.planned = model
        self._servo = None if settings.kp is None else make_servo(model, settings.kp, settings.kd)
        self.tracks = np.array([self._servo.kp, self._servo.kd]) if self._servo else None
        self.feedback = None
        if options.feedback is not None:
            self.feedback = pair_per_control("feedback", options.feedback, nu)
            if not self.drives.ctrl_per_force.any():
                raise ValueError("feedback needs motors or servos on hinge or slide joints.")
        self._dynamics = None
        self._inverts = options.feedforward == "inverse-dynamics"
        if options.robot is not None and options.feedforward != "none":
            motors = np.where(self.drives.is_motor, self.drives.qvel_index, -1)
            if motors.min() < 0:
                raise ValueError("feedforward needs a model whose actuators are all joint motors.")
            self._dynamics = Feedforward(options.robot, model, motors)
            self.plant, self.planned = (self._dynamics.with_compensation(model, s) for s in (0, 1))
        if self._inverts:
            self.feedback = self.tracks if self.feedback is None else self.feedback
            self._servo = None
            if self.feedback is None:
                raise ValueError("inverse-dynamics needs feedback, or a planner with kp and kd.")
        self._low, self._high = space.low, space.high
        if options.bounds is not None:
            low, high = pair_per_control("bounds", options.bounds, nu, -math.inf, "[]")
            self._low, self._high = np.maximum(low, space.low), np.minimum(high, space.high)
            if not ((self._low <= self._high) & (low < math.inf) & (high > -math.inf)).all():
                raise ValueError(f"The bounds {options.bounds!r} leave nothing of a ctrlrange.")
        self.rate = None
        if options.rate_limit is not None:
            self.rate = per_control("rate_limit", options.rate_limit, nu, 0, "(]")

    def following(
        self, schedule: Schedule, time: float, state: Measured, lead: float
    ) -> np.ndarray:
        """The plan's command, [nu], which will act `lead` seconds after `state`."""
        ctrl, drives = schedule.values.at(time), self.drives
        if self._servo is not None or schedule.nominal is not None:
            q, v = state.qpos[drives.qpos_index], state.qvel[drives.qvel_index]
            if self._servo is not None:
                ctrl = self._servo.torque(ctrl, q + lead * v, v) * drives.ctrl_per_force
            if schedule.nominal is not None and self.feedback is not None:
                errors = schedule.nominal.at(state.time).reshape(2, -1) - (q, v)
                ctrl += (self.feedback * errors).sum(axis=0) * drives.ctrl_per_force
        if self._dynamics is not None:
            ctrl += self.weight(state.qpos)
        return ctrl

    def weight(self, qpos: np.ndarray) -> np.ndarray | None:
        """The controls that carry the robot's weight, [nu], where there is feed-forward."""
        if self._dynamics is None:
            return None
        return self._dynamics.gravity(qpos) * self.drives.ctrl_per_force

    def limited(self, ctrl: np.ndarray, last: np.ndarray | None, elapsed: float) -> np.ndarray:
        """Within reach of the `last` command, and within the bounds."""
        if self.rate is not None and last is not None:
            reach = self.rate * (elapsed or _INSTANT)
            ctrl = np.minimum(np.maximum(ctrl, last - reach), last + reach)
        return np.minimum(np.maximum(ctrl, self._low), self._high)

    def tables(
        self, outcome: Outcome, start: float, approach: list[Measured]
    ) -> tuple[Table, Table | None]:
        """A schedule's values and nominal trajectory. `approach` leads up to its start."""
        values, steps = outcome.values, np.arange(len(outcome.values))
        middles = start + outcome.dt * (steps + 0.5)
        if outcome.nominal is None or self.feedback is None:
            return Table(middles, values), None
        times, qpos, qvel = (
            np.concatenate([np.array(before), after])
            for before, after in zip(zip(*approach, strict=True), outcome.nominal, strict=True)
        )
        if self._inverts and self._dynamics is not None:
            q, v = qpos[-len(steps) - 1 :], qvel[-len(steps) - 1 :]
            motions = zip(q[:-1], v[1:], np.diff(v, axis=0) / outcome.dt, strict=True)
            forces = np.array([self._dynamics.beyond_gravity(*motion) for motion in motions])
            values = forces * self.drives.ctrl_per_force
        joints = np.hstack([qpos[:, self.drives.qpos_index], qvel[:, self.drives.qvel_index]])
        return Table(middles, values), Table(times, joints)
