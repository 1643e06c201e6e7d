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
from zoplan.planning.ilqg.law import FRESH_STEPS, state_error
from zoplan.planning.settings import Settings
from zoplan.realtime.job import Outcome
from zoplan.realtime.laws.carried_robot import carried_robot
from zoplan.realtime.options import Options, pair_per_control, per_control
from zoplan.realtime.schedule import Gains, Schedule, Table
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
    """Turns a plan into commands for one model. It never changes, so any thread may use it.

    Args:
        limits: Those of the law for an earlier version of the model, which stay in force.

    Attributes:
        plant: The model of the robot that gets the commands. Drives that add gravity do so in it.
        limits: What the planner must know of the commands.
        rate: The most that each control may change per second, [nu], if that is limited.
        tracks: The planner's own (kp, kd), [2, nu], if it has them.
        feedback: The gains (kp, kd) [2, nu] of a feedback about the predicted trajectory.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        options: Options,
        settings: Settings,
        limits: Limits | None = None,
    ) -> None:
        self.drives = find_drives(model)
        self._delay = options.delay if options.predict else 0.0
        servo = None if settings.kp is None else make_servo(model, settings.kp, settings.kd)
        self._servo = servo
        self.tracks = np.array([servo.kp, servo.kd]) if servo else None
        self.feedback = None
        if options.feedback is not None:
            self.feedback = pair_per_control("feedback", options.feedback, model.nu)
            if not self.drives.ctrl_per_force.any():
                raise ValueError("feedback needs motors or servos on hinge or slide joints.")
        self._set_feedforward(model, options)
        self.plant = self.plant_model(model)
        if self._inverts:
            self._track_the_prediction()
            if self.feedback is None:
                raise ValueError("inverse-dynamics needs feedback, or a planner with kp and kd.")
        bounds = self._set_bounds(model, options)
        self.rate: np.ndarray | None = None
        if options.rate_limit is not None:
            self.rate = per_control("rate_limit", options.rate_limit, model.nu, 0, "(]")
        # A rate that limits nothing must cost the planner nothing.
        rate = self.rate if self.rate is not None and np.isfinite(self.rate).any() else None
        self._most_feedback = None if rate is None else rate * _FEEDBACK_SECONDS
        if limits is None:
            noise = None
            if rate is not None and servo is not None:
                noise = torque_noise(model, servo, settings, rate)
            if rate is not None and (self.feedback is not None or noise is not None):
                rate = _PLANNED_SHARE * rate
            limits = Limits(bounds, rate, self._compensation, self._adds_weight, noise)
        self.limits = limits
        if limits.torque_noise is not None:
            self._track_the_prediction()

    def _set_feedforward(self, model: mujoco.MjModel, options: Options) -> None:
        """Work out who carries the robot's weight: the drives, the commands, or the plan."""
        self._inverts = options.feedforward == "inverse-dynamics"
        self._adds_weight = options.feedforward != "none" and not options.drives_add_gravity
        self._dynamics = None
        self._compensation = None
        if options.drives_add_gravity:
            self._compensation = carried_robot(model, options.robot)
        if options.robot is not None and (self._adds_weight or self._inverts):
            motors = np.where(self.drives.is_motor, self.drives.qvel_index, -1)
            if motors.min() < 0:
                raise ValueError("feedforward needs a model whose actuators are all joint motors.")
            self._dynamics = Feedforward(options.robot, model, motors)
            if self._adds_weight:
                self._compensation = self._dynamics.compensation

    def _set_bounds(self, model: mujoco.MjModel, options: Options) -> np.ndarray | None:
        """Set the ends of the commands, and return the user's bounds [2, nu] if they limit any."""
        space = control_space(model)
        self._low = space.low
        self._high = space.high
        if options.bounds is None:
            return None
        low, high = bounds = pair_per_control("bounds", options.bounds, model.nu, -math.inf, "[]")
        self._low = np.maximum(low, space.low)
        self._high = np.minimum(high, space.high)
        if not ((self._low <= self._high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(f"The bounds {options.bounds!r} leave nothing of a ctrlrange.")
        return bounds if np.isfinite(bounds).any() else None

    def _track_the_prediction(self) -> None:
        """Let the planner's gains act about the predicted motion, and not about references."""
        self.feedback = self.tracks if self.feedback is None else self.feedback
        self._servo = None

    def plant_model(self, model: mujoco.MjModel) -> mujoco.MjModel:
        """Return what `plant` is for a version of the model."""
        if self._compensation is None:
            return model
        return self._compensation.applied_to(model, 0.0 if self._adds_weight else 1.0)

    def following(
        self, schedule: Schedule, time: float, state: Measured, lead: float
    ) -> np.ndarray:
        """Return the plan's command [nu], which will act `lead` seconds after `state`."""
        ctrl = schedule.values.at(time)
        drives = self.drives
        if self._servo is not None:
            q = state.qpos[drives.qpos_index]
            v = state.qvel[drives.qvel_index]
            ctrl = self._servo.torque(ctrl, q + lead * v, v) * drives.ctrl_per_force
        if schedule.nominal is not None or schedule.gains is not None:
            ctrl += self.correction(schedule, time, state)
        if self._adds_weight:
            ctrl += self.weight(state.qpos)
        return ctrl

    def correction(self, schedule: Schedule, time: float, state: Measured) -> np.ndarray | float:
        """Return the feedback's part of the command for that time, [nu]."""
        ctrl = self._of_gains(schedule, time, state)
        if schedule.nominal is not None and self.feedback is not None:
            drives = self.drives
            joints = (state.qpos[drives.qpos_index], state.qvel[drives.qvel_index])
            errors = schedule.nominal.at(state.time).reshape(2, -1) - joints
            ctrl = ctrl + (self.feedback * errors).sum(axis=0) * drives.ctrl_per_force
        most = self._most_feedback
        return ctrl if most is None else np.minimum(np.maximum(ctrl, -most), most)

    def _of_gains(self, schedule: Schedule, time: float, state: Measured) -> np.ndarray | float:
        """Return what the plan's own gains add, unless the state would be stale when that acts."""
        if schedule.gains is None:
            return 0.0
        matrices, dt, reference = schedule.gains
        step = int(max(0.0, time - schedule.start) / dt)
        if step >= len(matrices) or abs(time + self._delay - state.time) > FRESH_STEPS * dt:
            return 0.0
        motion = np.concatenate([state.qpos, state.qvel])
        return matrices[step] @ state_error(self.plant, motion, reference.at(state.time))

    def weight(self, qpos: np.ndarray) -> np.ndarray | None:
        """Return the controls [nu] that carry the robot's weight, if the commands include them."""
        if self._dynamics is None or not self._adds_weight:
            return None
        return self._dynamics.gravity(qpos) * self.drives.ctrl_per_force

    def limited(self, ctrl: np.ndarray, last: np.ndarray | None, elapsed: float) -> np.ndarray:
        """Return the control, clipped to the reach of the `last` command and to the bounds."""
        if self.rate is not None and last is not None:
            reach = self.rate * (elapsed or _INSTANT)
            ctrl = np.minimum(np.maximum(ctrl, last - reach), last + reach)
        return np.minimum(np.maximum(ctrl, self._low), self._high)

    def tables(
        self, outcome: Outcome, start: float, approach: list[Measured]
    ) -> tuple[Table, Table | None]:
        """Return a schedule's values and nominal trajectory. `approach` leads up to its start."""
        values = outcome.values
        steps = np.arange(len(values))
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
            q = qpos[-len(steps) - 1 :]
            v = qvel[-len(steps) - 1 :]
            motions = zip(q[:-1], v[1:], np.diff(v, axis=0) / outcome.dt, strict=True)
            forces = np.array([self._dynamics.beyond_gravity(*motion) for motion in motions])
            values = forces * self.drives.ctrl_per_force
        joints = np.hstack([qpos[:, self.drives.qpos_index], qvel[:, self.drives.qvel_index]])
        return Table(middles, values), Table(times, joints)


def gains_of(outcome: Outcome, approach: list[Measured]) -> Gains | None:
    """Return a schedule's gains, if its plan has any. `approach` leads up to its start."""
    if outcome.law is None:
        return None
    times, qpos, qvel = map(np.array, zip(*approach, strict=True))
    motions = np.hstack([qpos, qvel])
    planned = outcome.law.states[1:, : motions.shape[1]]
    times = np.append(times, times[-1] + outcome.dt * np.arange(1, len(planned) + 1))
    # The loop knows no activations, so their gains are left out.
    matrices = outcome.law.gains[..., : 2 * qvel.shape[1]]
    return Gains(matrices, outcome.dt, Table(times, np.vstack([motions, planned])))
