"""Which joint each control drives, and with what gain."""

from dataclasses import dataclass

import mujoco
import numpy as np

_ON_JOINTS = (mujoco.mjtTrn.mjTRN_JOINT.value, mujoco.mjtTrn.mjTRN_JOINTINPARENT.value)
# With these dynamics, the activation settles at the control.
_UNIT_GAIN = [int(getattr(mujoco.mjtDyn, f"mjDYN_{n}")) for n in ("NONE", "FILTER", "FILTEREXACT")]


@dataclass(frozen=True, eq=False)
class Drives:
    """The joint that each control drives. Each field is [nu].

    Attributes:
        qpos_index, qvel_index: The addresses of the control's hinge or slide joint.
        ctrl_per_force: The change of control that adds a unit of force on that joint. It is zero if
            there is no such joint or no such change, as for a tendon or a muscle.
        is_motor: Whether the control is nothing but a force on that joint.
    """

    qpos_index: np.ndarray
    qvel_index: np.ndarray
    ctrl_per_force: np.ndarray
    is_motor: np.ndarray


def find_drives(model: mujoco.MjModel) -> Drives:
    """Return the drives of a model's controls."""
    drives = Drives(*(np.zeros(model.nu, kind) for kind in (int, int, float, bool)))
    for actuator in range(model.nactuator):
        control = model.actuator_ctrladr[actuator]
        joint = model.actuator_trnid[actuator, 0]
        gear = model.actuator_gear[model.actuator_outadr[actuator], 0]
        force = gear * model.actuator_gainprm[actuator, 0]
        if (
            force
            and model.actuator_trntype[actuator] in _ON_JOINTS
            and model.jnt_type[joint] >= mujoco.mjtJoint.mjJNT_SLIDE.value
            and model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_FIXED.value
            and model.actuator_dyntype[actuator] in _UNIT_GAIN
        ):
            drives.qpos_index[control] = model.jnt_qposadr[joint]
            drives.qvel_index[control] = model.jnt_dofadr[joint]
            drives.ctrl_per_force[control] = 1 / force
            drives.is_motor[control] = model.actuator_biastype[actuator] == 0
    return drives
