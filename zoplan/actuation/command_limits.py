"""What a controller's commands are limited to, and the planning model and search that follow."""

import copy
from dataclasses import dataclass, replace

import mujoco
import numpy as np

from zoplan.actuation.command_window import Window
from zoplan.actuation.control_space import ControlSpace, control_space
from zoplan.actuation.gravity_compensation import Compensation
from zoplan.actuation.pd_servo import Servo


@dataclass(frozen=True, eq=False)
class Limits:
    """Of the commands. They hold for any values of the model, so they outlast its edits.

    Attributes:
        bounds: Low and high, [2, nu], besides the model's own ranges.
        rate: The most change per second, [nu].
        compensation: Whose weight the plans leave out.
        adds_weight: Whether that weight is added to the commands, and so counts against `bounds`.
        torque_noise: Set where a planner with `kp` and `kd` must plan the motors' controls in the
            place of references. It is their spread, [nu].
    """

    bounds: np.ndarray | None = None
    rate: np.ndarray | None = None
    compensation: Compensation | None = None
    adds_weight: bool = False
    torque_noise: np.ndarray | None = None

    @property
    def has_window(self) -> bool:
        """Whether there is more to obey than the model's own ranges."""
        return self.bounds is not None or self.rate is not None

    def ends(self, own: ControlSpace) -> np.ndarray:
        """Low and high of the commands, [2, nu]."""
        if self.bounds is None:
            return np.array([own.low, own.high])
        return self.bounds.clip(own.low, own.high)

    def model(self, source: mujoco.MjModel) -> mujoco.MjModel:
        """The robot as the plans see it. That is `source` itself unless its weight is carried."""
        model = source if self.compensation is None else self.compensation.applied_to(source)
        return (
            _with_bounded_sum(model, self.ends(control_space(model))) if self.adds_weight else model
        )

    def space(self, own: ControlSpace) -> ControlSpace:
        """Where the plans' part of the commands is searched for."""
        if self.bounds is None:
            return own
        low, high = self.ends(own)
        if not (width := high - low).any():  # a sampler needs something to search
            return own
        is_narrowed = ((low > own.low) | (high < own.high)) & np.isfinite(width)
        scale = np.where(is_narrowed & (width > 0), width / 2, own.scale)
        if self.adds_weight:  # which may be anywhere between the ends
            low, high = np.clip([-width, width], own.low, own.high)
        centre = own.centre.clip(low, high)
        centre[is_narrowed] = (low[is_narrowed] + high[is_narrowed]) / 2
        return ControlSpace(centre, scale, low, high)

    def window(
        self, own: ControlSpace, last: np.ndarray, weight: np.ndarray | None, steps: list[float]
    ) -> Window:
        """For one tick.

        Args:
            own: The model's own ranges.
            last: The last command, without the weight, [nu].
            weight: What is added to the commands as the tick begins, [nu].
            steps: The seconds from the last command to the first control, and between two.
        """
        ends = self.ends(own) - (0.0 if weight is None else weight)
        low, high = ends.clip(own.low, own.high)
        reach = None if self.rate is None else np.outer(steps, self.rate)
        return Window(low, high, last.clip(low, high), reach)


def bounded_servo(servo: Servo, limits: Limits) -> Servo:
    """One whose motors keep within the bounds at every physics step."""
    return servo if limits.adds_weight else replace(servo, motors=limits.space(servo.motors))


def _with_bounded_sum(source: mujoco.MjModel, ends: np.ndarray) -> mujoco.MjModel:
    """A joint's force range holds for its motors and the weight together, in any pose."""
    model, joints = copy.copy(source), source.actuator_trnid[:, 0]
    forces = np.sort(ends * model.actuator_gear[:, 0] * model.actuator_gainprm[:, 0], axis=0)
    for joint in np.unique(joints):
        total = forces[:, joints == joint].sum(axis=1)
        if np.isfinite(total).any():
            own = model.jnt_actfrcrange[joint]
            own = own if model.jnt_actfrclimited[joint] else (-mujoco.mjMAXVAL, mujoco.mjMAXVAL)
            model.jnt_actfrcrange[joint], model.jnt_actfrclimited[joint] = total.clip(*own), 1
    return model
