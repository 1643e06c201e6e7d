"""Position servos whose force is at its limit for all but tiny errors, as with hobby servos."""

from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.actuation.control_space import control_space, setpoint_ratio

_NARROW = 0.02  # of half a control's range: a proportional band below this counts as none


class Saturating(NamedTuple):
    """S such servos on hinges or slides. Each field is [S].

    Attributes:
        controls: Their places among the controls.
        joints: The joints that they drive.
        ratios: The control at which a servo rests, per unit of its joint's position.
        bands: The distance from that control beyond which the force grows no more.
    """

    controls: np.ndarray
    joints: np.ndarray
    ratios: np.ndarray
    bands: np.ndarray


def saturating_servos(model: mujoco.MjModel) -> Saturating:
    """Return the servos of a model that saturate within a narrow band."""
    is_plain = (
        (model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value)
        & (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED.value)
        & (model.actuator_dyntype == mujoco.mjtDyn.mjDYN_NONE.value)
        & (model.actuator_biasprm[:, 0] == 0)
    )
    rows = []
    for actuator in np.flatnonzero(is_plain).tolist():
        joint = model.actuator_trnid[actuator, 0]
        output = model.actuator_outadr[actuator]
        gear = model.actuator_gear[output, 0]
        ratio = setpoint_ratio(model, actuator) * gear
        if not ratio or model.jnt_type[joint] < mujoco.mjtJoint.mjJNT_SLIDE.value:
            continue
        force = np.inf
        if model.actuator_forcelimited[actuator]:
            force = np.abs(model.actuator_forcerange[actuator]).max()
        if model.jnt_actfrclimited[joint]:
            force = min(force, np.abs(model.jnt_actfrcrange[joint] / gear).max())
        band = force / abs(model.actuator_gainprm[actuator, 0])
        rows.append((model.actuator_ctrladr[actuator], joint, ratio, band))
    controls, joints, ratios, bands = np.array(rows).reshape(-1, 4).T
    found = Saturating(controls.astype(int), joints.astype(int), ratios, bands)
    is_narrow = bands < _NARROW * control_space(model).scale[found.controls] if rows else slice(0)
    return Saturating(*(field[is_narrow] for field in found))


def bound_setpoints(model: mujoco.MjModel) -> None:
    """Give each such servo without a range that of its joint, with room for the widest band."""
    for control, joint, ratio, _ in zip(*saturating_servos(model), strict=True):
        if model.jnt_limited[joint] and not model.actuator_ctrlrange[control].any():
            ends = np.sort(ratio * model.jnt_range[joint])
            model.actuator_ctrlrange[control] = ends + _NARROW * (ends - ends.mean())
            model.actuator_ctrllimited[control] = True
