"""The controls that hold a robot's pose against gravity."""

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls, control_space
from zoplan.actuation.statics import AtRest, share_load
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco

# The largest share of the weight that may stay unbalanced, as with rotors that lean by 20 degrees.
_MAX_RESIDUAL = 0.35
# This regularisation selects the smallest among controls that carry the weight equally well.
_REGULARISATION = 1e-3
# With these dynamics, the activation settles at the control.
_UNIT_GAIN = [int(getattr(mujoco.mjtDyn, f"mjDYN_{n}")) for n in ("NONE", "FILTER", "FILTEREXACT")]


def carrying_controls(model: mujoco.MjModel, state: np.ndarray) -> np.ndarray:
    """Return the controls [nu], within their ranges, that best keep the pose of a flat state.

    Position servos hold their pose. Motors carry the weight alone if they can, and otherwise with
    the help of what the robot stands on. If that fails too, as in a fall, their controls are zero.
    """
    ctrl = RestingControls(model)(state[1 : 1 + model.nq])
    motors = direct_actuators(model)
    motors = motors[model.actuator_biastype[motors] == mujoco.mjtBias.mjBIAS_NONE.value]
    if not motors.size or is_carrier(model):
        return ctrl
    rest = AtRest(model)
    rest.place(state)
    model = rest.model
    data = rest.data
    data.ctrl = ctrl
    with quiet_mujoco():
        mujoco.mj_fwdActuation(model, data)
        mujoco.mj_fwdAcceleration(model, data)
    moments = moment_arms(model, data)
    outputs = model.actuator_outadr[motors]
    controls = model.actuator_ctrladr[motors]
    load = data.actuator_force[outputs] @ moments[outputs] - data.qfrc_smooth
    own = rest.mechanism(moments[outputs].any(axis=0))
    if not np.isfinite(load).all() or np.abs(data.qfrc_bias[own]).max(initial=0) < 1e-9:
        return ctrl
    space = control_space(model)
    gains = model.actuator_gainprm[motors, 0]
    limited = model.actuator_forcelimited[motors].astype(bool)
    forces = np.where(limited, model.actuator_forcerange[motors].T, [[-np.inf], [np.inf]])
    ends = np.clip(np.sort(forces / gains, axis=0), space.low[controls], space.high[controls])
    is_servo = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
    free = np.vstack([rest.equalities(own), moments[model.actuator_outadr[is_servo]][:, own]])
    rows = np.vstack([gains[:, None] * moments[outputs][:, own], free])
    unit_forces = np.zeros((len(own), model.nv))
    unit_forces[np.arange(len(own)), own] = 1
    scale = by_inertia(model, data, unit_forces)[:, own]
    supports = rest.supports(own)
    for used in (supports[:0], supports):  # first without the supports, then with them
        found = _balance(np.vstack([rows, used]) @ scale, load[own] @ scale, ends, len(used))
        if found is not None:
            ctrl[controls] = found
            break
    return ctrl


def moment_arms(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """Return the moment arm of each actuator output about each degree of freedom, [outputs, nv]."""
    moments = np.zeros((len(data.actuator_force), model.nv))
    sparse = (data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind)
    mujoco.mju_sparse2dense(moments, *sparse)
    return moments


def moved_directly(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """Return a mask [outputs, nv] of what each actuator output pushes on, in the data's pose."""
    moved = np.abs(moment_arms(model, data)) > 1e-9
    # A suction cup pulls on whatever it touches, but drives none of it.
    moved[model.actuator_outadr[model.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value]] = False
    return moved


def direct_actuators(model: mujoco.MjModel) -> np.ndarray:
    """Return the actuators whose force settles at a fixed gain times the control, plus any bias."""
    return np.flatnonzero(
        (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED.value)
        & (model.actuator_trntype != mujoco.mjtTrn.mjTRN_BODY.value)
        & (model.actuator_gainprm[:, 0] != 0)
        & np.isin(model.actuator_dyntype, _UNIT_GAIN)
        & (model.opt.disableactuator >> model.actuator_group.clip(0, 31) & 1 == 0)
    )


def by_inertia(model: mujoco.MjModel, data: mujoco.MjData, forces: np.ndarray) -> np.ndarray:
    """Return forces [n, nv] scaled by the inverse square root of the mass matrix.

    In those units, newtons and newton metres can be added.
    """
    scaled = np.empty_like(forces)
    mujoco.mj_solveM2(model, data, scaled, forces, np.sqrt(data.qLDiagInv))
    return scaled


def _balance(
    rows: np.ndarray, load: np.ndarray, motor_ends: np.ndarray, supports: int
) -> np.ndarray | None:
    """Return the motors' controls that balance the load, or None if too much of it is left over.

    The rows are those of the motors, then those that push or pull, and then the `supports`.
    """
    if np.linalg.norm(load) < 1e-9:
        return None
    motors = motor_ends.shape[1]
    ends = np.repeat([[-np.inf], [np.inf]], len(rows), axis=1)
    ends[:, :motors] = motor_ends
    ends[0, len(rows) - supports :] = 0
    penalties = np.where(np.arange(len(rows)) < motors, _REGULARISATION, _REGULARISATION / 30)
    factors, residual = share_load(rows, load, ends, penalties, supports)
    ctrl = factors[:motors]
    is_saturated = np.isclose(ctrl, motor_ends, rtol=1e-6, atol=1e-12).any(axis=0).all()
    return None if residual > (_REGULARISATION if is_saturated else _MAX_RESIDUAL) else ctrl
