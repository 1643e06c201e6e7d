"""The change of controls that makes up for a change of the estimated force."""

import mujoco
import numpy as np

from zoplan.actuation.static_controls import by_inertia, direct_actuators, moment_arms
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_FEEBLE = 1e-3  # of the strongest way to act. A weaker one would need huge controls


def cancelling(
    model: mujoco.MjModel, state: np.ndarray, force: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The controls [nu] that best cancel `force` [nv] in a flat state, in units of `scale`.

    A plan that is moved by them predicts the motion that it did before, and so stays a good one.
    """
    data, actuators, change = mujoco.MjData(model), direct_actuators(model), np.zeros(model.nu)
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
        change[controls] = np.linalg.lstsq(rows[:-1].T, rows[-1], _FEEBLE)[0]
    return change
