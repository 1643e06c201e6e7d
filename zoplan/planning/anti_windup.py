"""Anti-windup for saturated servos, and for a PD law under a rate limit."""

import mujoco
import numpy as np

from zoplan.actuation.command_window import Window
from zoplan.actuation.control_space import control_space
from zoplan.actuation.pd_servo import Servo, with_servo
from zoplan.actuation.saturation import Saturating
from zoplan.planning.plan import NominalTrajectory
from zoplan.planning.search import PlanSearch
from zoplan.planning.settings import Settings

_RISE = 0.55  # knot intervals in which a bump of a ProMP rises
_SETPOINT_MARGIN = 0.03  # of half a control's range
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


def unwind(search: PlanSearch, plan: NominalTrajectory, servos: Saturating) -> None:
    """Bring the setpoints of saturated servos back to near the positions that the plan reaches.

    All setpoints farther out give the same force. So the search would drift among them, and find no
    small change that slows the joint down at its goal.
    """
    if not servos.controls.size:
        return
    addresses = plan.model.jnt_qposadr[servos.joints]
    margins = servos.bands + _SETPOINT_MARGIN * plan.decoder.space.scale[servos.controls]
    present = servos.ratios * plan.start[plan.packer.slices["qpos"]][addresses]
    if (np.abs(plan.action(0.0, None)[servos.controls] - present) <= margins).all():
        return  # which spares the prediction
    controls = plan.prediction["ctrl"].copy()
    reached = servos.ratios * plan.prediction["qpos"][:, addresses]
    if np.isfinite(reached).all():
        near = controls[:, servos.controls].clip(reached - margins, reached + margins)
        controls[:, servos.controls] = near
        search.adopt(controls)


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
