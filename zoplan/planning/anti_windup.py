"""Anti-windup for a PD law under a rate limit, and the test of whether such a law can work."""

import mujoco
import numpy as np

from zoplan.actuation.command_window import Window
from zoplan.actuation.control_space import control_space
from zoplan.actuation.pd_servo import Servo, with_servo
from zoplan.planning.search import PlanSearch
from zoplan.planning.settings import Settings

_RISE = 0.55  # knot intervals in which a bump of a ProMP rises
_HEADROOM = 20.0  # times the rate of a typical bump, since a search piles many on each other


def anchor(search: PlanSearch, window: Window, state: np.ndarray, parts: dict[str, slice]) -> None:
    """Move the references until their first torque is within reach of the last command.

    Otherwise the law winds up behind the limit, and the joint swings ever wider.
    """
    decoder = search.decoder
    servo = decoder.servo
    if servo is None or window.reach is None:
        return
    setpoints = decoder.values(search.curve, search.best.cpu().numpy(), decoder.dt * np.arange(2))
    q = state[parts["qpos"]][servo.qpos_index]
    v = state[parts["qvel"]][servo.qvel_index]
    wanted = servo.torque(before_first(setpoints), q, v) / servo.torque_per_ctrl
    wanted = wanted.clip(window.low, window.high)  # the motors may rest at their bounds
    reached = wanted.clip(window.last - window.reach[0], window.last + window.reach[0])
    if (change := (reached - wanted) * servo.torque_per_ctrl / servo.kp).any():
        search.move_start(change / decoder.space.scale)


def torque_noise(
    model: mujoco.MjModel, servo: Servo, settings: Settings, rate: np.ndarray
) -> np.ndarray | None:
    """Return the noise of references as controls [nu], or None if `rate` is fast enough for it.

    A ProMP's bumps make the torque ripple in any motion. Under a tight limit only references that
    creep could be followed, so the controls themselves must then be planned.
    """
    rise = _RISE * settings.new_curve(settings.horizon).interval
    bump = settings.noise * control_space(with_servo(model, servo)).scale
    # A bump pulls through the spring and the damper, and has to move the inertia.
    compliance = 1 / (servo.kp + servo.kd / rise) + rise**2 * model.dof_invweight0[servo.qvel_index]
    spread = bump / compliance / np.abs(servo.torque_per_ctrl)
    return spread if (rate * rise < _HEADROOM * spread).any() else None


def before_first(setpoints: np.ndarray) -> np.ndarray:
    """Extrapolate setpoints [T, nu], each for the middle of its step, back to the start."""
    return setpoints[0] - (setpoints[:2][-1] - setpoints[0]) / 2
