"""The copy of a model that searches roll out."""

import contextlib
import copy
from typing import Any

import mujoco

from zoplan.actuation.command_limits import Limits, bounded_servo
from zoplan.actuation.control_space import clamped_controls
from zoplan.actuation.pd_servo import Servo, make_servo, with_servo
from zoplan.errors import UnsupportedModelError
from zoplan.physics.simplified_contacts import replace_contacts


def planning_model(
    source: mujoco.MjModel,
    timestep: float,
    kp: Any,
    kd: Any,
    contacts: str,
    said: set[str] | None,
    limits: Limits | None = None,
) -> tuple[mujoco.MjModel, Servo | None]:
    """With gains, its controls are the setpoints of the servo that is returned too."""
    limits = limits or Limits()
    source, kp = limits.model(source), kp if limits.torque_noise is None else None
    servo = None if kp is None else bounded_servo(make_servo(source, kp, kd), limits)
    model = copy.copy(source) if servo is None else with_servo(source, servo)
    model.opt.timestep = timestep
    # However a range was switched off, the rest of the code need only read ctrllimited.
    model.actuator_ctrllimited = clamped_controls(model)
    model.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    with contextlib.suppress(UnsupportedModelError):  # the engine says what is too large
        replace_contacts(model, contacts, said)
    return model, servo
