"""The simulated robot's drives, which act on their joints without the model's gears and gains.

They share no arithmetic with the controller's node, so a wrong command moves the robot wrongly.
"""

import copy
from collections.abc import Sequence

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


class DirectDrives:
    """A copy of a model in which an effort is a joint's force, and a setpoint the joint's own.

    Each drive keeps the lag, the rotor and the servo gains that it has as seen from its joint.

    Attributes:
        model: The copy.
    """

    def __init__(self, model: mujoco.MjModel, interfaces: list[Interface]) -> None:
        self.model = copy.copy(model)
        self._interfaces = interfaces
        self._wiring = np.zeros((model.nu, len(interfaces)))
        for column, interface in enumerate(interfaces):
            for actuator, control in interface.inputs:
                self._wiring[control, column] = self._connect(interface, actuator, control)
        mujoco.mj_setConst(self.model, mujoco.MjData(self.model))

    def switch_on(self, data: mujoco.MjData) -> None:
        """Start each drive's internal setpoint at its joint's position, with no force built up."""
        model = self.model
        for interface in self._interfaces:
            for actuator, _ in interface.inputs:
                if interface.kind == RAW or not has_fixed_gain(model, actuator):
                    continue
                if model.actuator_actnum[actuator]:
                    holds_pose = interface.kind == POSITION or is_integrator(model, actuator)
                    start = data.joint(interface.name).qpos[0] if holds_pose else 0.0
                    data.act[model.actuator_actadr[actuator]] = start

    def controls(self, command: Sequence[float]) -> np.ndarray:
        """Return the copy's controls [nu] for the numbers of a command message."""
        if len(command) != len(self._interfaces) or not np.isfinite(command).all():
            count = len(self._interfaces)
            raise ValueError(f"A command must be {count} finite numbers, not {list(command)}.")
        return self._wiring @ np.array(command)

    def _connect(self, interface: Interface, actuator: int, control: int) -> float:
        """Make an actuator a drive of the interface. Return its control per commanded unit."""
        model = self.model
        if interface.kind == RAW:
            return 1.0
        model.actuator_ctrllimited[control] = False
        share = 1 / len(interface.inputs) if interface.kind == EFFORT else 1.0
        if has_fixed_gain(model, actuator):
            _remove_gearbox(model, actuator, interface.kind)
            return share
        # A pid or a dcmotor has states and limits on the motor's side, so it keeps its gearbox.
        gear = gear_of(model, actuator)
        if interface.kind != EFFORT:
            return gear
        if len(interface.inputs) > 1 and model.actuator_ctrlnum[actuator] == 1:
            model.actuator_forcelimited[actuator] = False  # an equal share may be more than its own
        return share / gear


def _remove_gearbox(model: mujoco.MjModel, actuator: int, kind: str) -> None:
    """Replace an actuator of fixed gain by one with a gear of 1 that is the same to its joint."""
    gear = gear_of(model, actuator)
    _, stiffness, damping = gear**2 * np.array(bias_of(model, actuator))
    model.actuator_gear[model.actuator_outadr[actuator], 0] = 1
    for rotor in (model.actuator_armature, model.actuator_damping, model.actuator_dampingpoly):
        rotor[actuator] *= gear**2
    model.actuator_biasprm[actuator, :3] = (0, -stiffness, -damping)
    model.actuator_actlimited[actuator] = False
    if kind == EFFORT:
        model.actuator_gainprm[actuator, 0] = 1
        model.actuator_forcelimited[actuator] = False
    else:
        model.actuator_gainprm[actuator, 0] = stiffness or damping
        model.actuator_forcerange[actuator] = np.sort(gear * model.actuator_forcerange[actuator])
