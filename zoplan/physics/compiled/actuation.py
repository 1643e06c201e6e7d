"""Actuators: from controls to joint forces."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.kinematics import Configuration

_GROUPS = 31


def clamped_controls(m: Description, ctrl: np.ndarray) -> np.ndarray:
    """The controls within their ranges, where MuJoCo enforces those."""
    limited = m.actuator_ctrllimited * m.enabled("CLAMPCTRL")
    return sp.vector(
        clip(value, *m.actuator_ctrlrange[i]) if limited[i] else value
        for i, value in enumerate(ctrl)
    )


def _is_active(m: Description, actuator: int) -> bool:
    group = int(m.actuator_group[actuator])
    return m.enabled("ACTUATION") and not (0 <= group < _GROUPS and m.disableactuator >> group & 1)


def actuator_force(
    m: Description, q: Configuration, qvel: np.ndarray, ctrl: np.ndarray
) -> np.ndarray:
    """The joint forces of all actuators, [nv], for clamped controls."""
    total = sp.zeros(m.nv)
    for i in range(m.nu):
        if not _is_active(m, i):
            continue
        joint, gear = m.actuator_trnid[i, 0], m.actuator_gear[i, 0]
        dof = m.jnt_dofadr[joint]
        state = sp.vector([1.0, gear * q.relative(m.jnt_qposadr[joint]), gear * qvel[dof]])
        is_affine = m.actuator_gaintype[i] == mujoco.mjtGain.mjGAIN_AFFINE
        gain = state @ m.actuator_gainprm[i, :3] if is_affine else m.actuator_gainprm[i, 0]
        force = gain * ctrl[i]
        if m.actuator_biastype[i] == mujoco.mjtBias.mjBIAS_AFFINE:
            force = force + state @ m.actuator_biasprm[i, :3]
        if m.actuator_forcelimited[i]:
            force = clip(force, *m.actuator_forcerange[i])
        total[dof] += gear * force
    for joint in np.flatnonzero(m.jnt_actfrclimited * m.enabled("ACTUATION")):
        dof = m.jnt_dofadr[joint]
        total[dof] = clip(total[dof], *m.jnt_actfrcrange[joint])
    return total
