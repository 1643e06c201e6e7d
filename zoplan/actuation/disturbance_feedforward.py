"""Disturbance feedforward: the change of controls that offsets a change of the estimated force."""

import mujoco
import numpy as np

from zoplan.actuation.static_controls import by_inertia, direct_actuators, moment_arms
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

# Singular values below this share of the largest are dropped, since they would need huge controls.
_RCOND = 1e-3


def disturbance_feedforward(
    model: mujoco.MjModel, state: np.ndarray, force: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Return the controls [nu], in units of `scale`, that best cancel `force` [nv].

    `state` is a flat state. A plan that is shifted by these controls predicts the same motion as
    before the force appeared, and so stays a good plan.
    """
    data = mujoco.MjData(model)
    actuators = direct_actuators(model)
    change = np.zeros(model.nu)
    if not actuators.size:
        return change
    mujoco.mj_setState(model, data, state, FULL_STATE)
    with quiet_mujoco():
        mujoco.mj_fwdPosition(model, data)
    controls = model.actuator_ctrladr[actuators]
    gains = model.actuator_gainprm[actuators, 0] * scale[controls]
    effects = gains[:, None] * moment_arms(model, data)[model.actuator_outadr[actuators]]
    rows = by_inertia(model, data, np.vstack([effects, -force]))
    if np.isfinite(rows).all():
        change[controls] = np.linalg.lstsq(rows[:-1].T, rows[-1], _RCOND)[0]
    return change
