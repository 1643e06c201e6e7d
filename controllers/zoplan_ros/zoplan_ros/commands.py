"""Converts a model's controls to the positions, velocities and efforts of its joints."""

import mujoco
import numpy as np

from zoplan_ros.interfaces import (
    EFFORT,
    POSITION,
    RAW,
    Interface,
    bias_of,
    gear_of,
    has_fixed_gain,
    is_integrator,
)


class JointCommands:
    """Turns controls [nu] into the numbers of a command message, one for each interface.

    Each control gives a share, `scale * ctrl + offset` within the actuator's limits. An interface's
    number is the sum of its shares: efforts add up, and setpoints are averaged by their gains.

    Args:
        adds_gravity: Whether the drives carry the weight themselves. A joint's force range then
            holds for the sum with the weight, which only the drive knows.
    """

    def __init__(
        self, model: mujoco.MjModel, interfaces: list[Interface], adds_gravity: bool = False
    ) -> None:
        self._scale = np.zeros(model.nu)
        self._offset = np.zeros(model.nu)
        self._share_limits = np.tile([[-np.inf], [np.inf]], model.nu)
        self._sum_limits = np.tile([[-np.inf], [np.inf]], len(interfaces))
        self._sums = np.zeros((len(interfaces), model.nu))
        names = [interface.name for interface in interfaces]
        for row, interface in enumerate(interfaces):
            for actuator, control in interface.inputs:
                self._sums[row, control] = 1
                scale, offset = _share(model, interface, actuator)
                self._scale[control] = scale
                self._offset[control] = offset
                if interface.kind != RAW:
                    limits = _limits(model, interface, actuator, scale, offset)
                    self._share_limits[:, control] = limits
            if interface.kind == EFFORT and names.count(interface.name) == 1 and not adds_gravity:
                joint = model.joint(interface.name).id
                if model.jnt_actfrclimited[joint] and not model.jnt_actgravcomp[joint]:
                    self._sum_limits[:, row] = model.jnt_actfrcrange[joint]

    def __call__(self, ctrl: np.ndarray) -> list[float]:
        """Return the numbers of the message for these controls."""
        shares = (self._scale * ctrl + self._offset).clip(*self._share_limits)
        return (self._sums @ shares).clip(*self._sum_limits).tolist()


def _share(model: mujoco.MjModel, interface: Interface, actuator: int) -> tuple[float, float]:
    """Return the scale and the offset from an actuator's control to its share of the interface."""
    if interface.kind == RAW:
        return 1.0, 0.0
    gear = gear_of(model, actuator)
    if not has_fixed_gain(model, actuator):  # the inputs are the actuator's length, speed and force
        return (gear if interface.kind == EFFORT else 1 / gear), 0.0
    # The force on the joint is gear * (gain * ctrl + constant) - gear² * (kp * qpos + kv * qvel).
    gain = model.actuator_gainprm[actuator, 0]
    constant, stiffness, _ = bias_of(model, actuator)
    if is_integrator(model, actuator):  # the control is the rate of a position's setpoint
        return gain / (gear * stiffness), 0.0
    if interface.kind == EFFORT:
        return gear * gain, gear * constant
    # The setpoint is the position or velocity at which the joint's servos together exert nothing.
    joint_gain = 0.0
    for servo, _ in interface.inputs:
        _, stiffness, damping = bias_of(model, servo)
        servo_gain = stiffness if interface.kind == POSITION else damping
        joint_gain += gear_of(model, servo) ** 2 * servo_gain
    return gear * gain / joint_gain, gear * constant / joint_gain


def _limits(
    model: mujoco.MjModel, interface: Interface, actuator: int, scale: float, offset: float
) -> np.ndarray:
    """Return the lowest and the highest share that an actuator gives, [2]."""
    limits = np.array([-np.inf, np.inf])
    is_lagging = has_fixed_gain(model, actuator) and not is_integrator(model, actuator)
    if is_lagging and model.actuator_actlimited[actuator]:
        limits = np.sort(scale * model.actuator_actrange[actuator] + offset)
    is_motor = interface.kind == EFFORT and model.actuator_ctrlnum[actuator] == 1
    if is_motor and model.actuator_forcelimited[actuator]:
        efforts = gear_of(model, actuator) * model.actuator_forcerange[actuator]
        limits = limits.clip(efforts.min(), efforts.max())
    return limits
