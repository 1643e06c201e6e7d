"""From a plan and the newest state to a command."""

import math
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.actuation.command_limits import Limits
from zoplan.actuation.control_space import control_space
from zoplan.actuation.joint_drives import find_drives
from zoplan.actuation.pd_servo import make_servo
from zoplan.planning.anti_windup import before_first, torque_noise
from zoplan.planning.settings import Settings
from zoplan.realtime.background.worker import Outcome
from zoplan.realtime.laws.carried_robot import carried_robot
from zoplan.realtime.options import Options, pair_per_control, per_control
from zoplan.realtime.schedule import Schedule, Table
from zoplan.robots.feedforward import Feedforward

_INSTANT = 1e-300  # no time at all, but an infinite rate times zero is NaN
# Feedback gets what the rate limit allows in this time. More would come late, and drive a swing.
_FEEDBACK_SECONDS = 0.004
_PLANNED_SHARE = 0.7  # of the rate limit, where feedback needs the rest


class Measured(NamedTuple):
    """The joints at one time."""

    time: float
    qpos: np.ndarray
    qvel: np.ndarray


class TrackingLaw:
    """For one model. It never changes, so commands and predictions share it.

    Attributes:
        plant: The model of the robot that gets the commands. Drives that add gravity do so in it.
        limits: What the planner must know of the commands.
        rate: The most that each control may change per second, [nu], if that is limited.
        tracks: The planner's own (kp, kd), [2, nu], if it has them.
        feedback: (kp, kd) about the predicted nominal, [2, nu].
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        options: Options,
        settings: Settings,
        limits: Limits | None = None,
    ) -> None:
        """`limits` are those of the law for an earlier version of the model, and stay in force."""
        nu, space, self.drives = model.nu, control_space(model), find_drives(model)
        self.plant, compensation = model, None
        servo = None if settings.kp is None else make_servo(model, settings.kp, settings.kd)
        self._servo = servo
        self.tracks = np.array([self._servo.kp, self._servo.kd]) if self._servo else None
        self.feedback = None
        if options.feedback is not None:
            self.feedback = pair_per_control("feedback", options.feedback, nu)
            if not self.drives.ctrl_per_force.any():
                raise ValueError("feedback needs motors or servos on hinge or slide joints.")
        self._dynamics = None
        self._inverts = options.feedforward == "inverse-dynamics"
        self._adds_weight = options.feedforward != "none" and not options.drives_add_gravity
        if options.drives_add_gravity:
            compensation = carried_robot(model, options.robot)
            self.plant = compensation.applied_to(model)
        if options.robot is not None and (self._adds_weight or self._inverts):
            motors = np.where(self.drives.is_motor, self.drives.qvel_index, -1)
            if motors.min() < 0:
                raise ValueError("feedforward needs a model whose actuators are all joint motors.")
            self._dynamics = Feedforward(options.robot, model, motors)
            if self._adds_weight:
                compensation = self._dynamics.compensation
                self.plant = compensation.applied_to(model, 0.0)
        if self._inverts:
            self.feedback = self.tracks if self.feedback is None else self.feedback
            self._servo = None
            if self.feedback is None:
                raise ValueError("inverse-dynamics needs feedback, or a planner with kp and kd.")
        self._low, self._high = space.low, space.high
        bounds = None
        if options.bounds is not None:
            low, high = bounds = pair_per_control("bounds", options.bounds, nu, -math.inf, "[]")
            self._low, self._high = np.maximum(low, space.low), np.minimum(high, space.high)
            if not ((self._low <= self._high) & (low < math.inf) & (high > -math.inf)).all():
                raise ValueError(f"The bounds {options.bounds!r} leave nothing of a ctrlrange.")
        self.rate: np.ndarray | None = None
        if options.rate_limit is not None:
            self.rate = per_control("rate_limit", options.rate_limit, nu, 0, "(]")
        # Limits that limit nothing must cost nothing.
        rate = self.rate if self.rate is not None and np.isfinite(self.rate).any() else None
        bounds = bounds if bounds is not None and np.isfinite(bounds).any() else None
        self._most_feedback = None if rate is None else rate * _FEEDBACK_SECONDS
        noise = None
        if rate is not None and servo is not None:
            noise = torque_noise(model, servo, settings, rate)
        if rate is not None and (self.feedback is not None or noise is not None):
            rate = _PLANNED_SHARE * rate
        self.limits = limits or Limits(bounds, rate, compensation, self._adds_weight, noise)
        if self.limits.torque_noise is not None:  # the gains then act about the predicted motion
            self.feedback = self.tracks if self.feedback is None else self.feedback
            self._servo = None

    def following(
        self, schedule: Schedule, time: float, state: Measured, lead: float
    ) -> np.ndarray:
        """The plan's command, [nu], which will act `lead` seconds after `state`."""
        ctrl, drives = schedule.values.at(time), self.drives
        if self._servo is not None:
            q, v = state.qpos[drives.qpos_index], state.qvel[drives.qvel_index]
            ctrl = self._servo.torque(ctrl, q + lead * v, v) * drives.ctrl_per_force
        if schedule.nominal is not None:
            ctrl += self.correction(schedule, state)
        if self._adds_weight:
            ctrl += self.weight(state.qpos)
        return ctrl

    def correction(self, schedule: Schedule, state: Measured) -> np.ndarray | float:
        """The feedback's part of a command, [nu]."""
        if schedule.nominal is None or self.feedback is None:
            return 0.0
        drives, most = self.drives, self._most_feedback
        joints = (state.qpos[drives.qpos_index], state.qvel[drives.qvel_index])
        errors = schedule.nominal.at(state.time).reshape(2, -1) - joints
        ctrl = (self.feedback * errors).sum(axis=0) * drives.ctrl_per_force
        return ctrl if most is None else np.minimum(np.maximum(ctrl, -most), most)

    def weight(self, qpos: np.ndarray) -> np.ndarray | None:
        """The controls that carry the robot's weight, [nu], where the commands include them."""
        if self._dynamics is None or not self._adds_weight:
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
        if self._servo is not None and self.limits.rate is not None:
            # Setpoints that stood still for half a step would make the torque a sawtooth.
            middles = np.append(start, middles)
            values = np.vstack([before_first(values), values])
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
