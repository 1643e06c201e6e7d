"""The controls that hold a robot's pose against gravity."""

import mujoco
import numpy as np
from scipy.optimize import lsq_linear

from zoplan.actuation.control_space import RestingControls, control_space
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco

# The contact margin, in metres. A keyframe seldom puts the feet exactly on the ground.
_CONTACT_MARGIN = 0.005
# The largest share of the weight that may stay unbalanced, as with rotors that lean by 20 degrees.
_MAX_RESIDUAL = 0.35
# This regularisation selects the smallest among controls that carry the weight equally well.
_REGULARISATION = 1e-3
# With these dynamics, the activation settles at the control.
_UNIT_GAIN = [int(getattr(mujoco.mjtDyn, f"mjDYN_{n}")) for n in ("NONE", "FILTER", "FILTEREXACT")]
_ROW = mujoco.mjtConstraint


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
    model, data = _standing_still(model, state, ctrl)
    moments = moment_arms(model, data)
    outputs = model.actuator_outadr[motors]
    controls = model.actuator_ctrladr[motors]
    load = data.actuator_force[outputs] @ moments[outputs] - data.qfrc_smooth
    # The robot does not have to carry loose objects.
    own = np.isin(model.dof_treeid, model.dof_treeid[moments[outputs].any(axis=0)])
    if not np.isfinite(load).all() or np.abs(data.qfrc_bias[own]).max(initial=0) < 1e-9:
        return ctrl
    space = control_space(model)
    gains = model.actuator_gainprm[motors, 0]
    limited = model.actuator_forcelimited[motors].astype(bool)
    forces = np.where(limited, model.actuator_forcerange[motors].T, [[-np.inf], [np.inf]])
    ends = np.clip(np.sort(forces / gains, axis=0), space.low[controls], space.high[controls])
    is_servo = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
    equalities, supports = _constraints(model, data)
    equalities = np.vstack([equalities, moments[model.actuator_outadr[is_servo]]])
    for used in (supports[:0], supports):  # first without the supports, then with them
        rows = np.vstack([gains[:, None] * moments[outputs], equalities, used, load]) * own
        lows = np.concatenate([ends[0], np.full(len(equalities), -np.inf), np.zeros(len(used))])
        highs = np.concatenate([ends[1], np.full(len(equalities) + len(used), np.inf)])
        found = _balance(by_inertia(model, data, rows), lows, highs, len(motors))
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


def direct_actuators(model: mujoco.MjModel) -> np.ndarray:
    """Return the actuators whose force settles at a fixed gain times the control, plus any bias."""
    return np.flatnonzero(
        (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED.value)
        & (model.actuator_trntype != mujoco.mjtTrn.mjTRN_BODY.value)
        & (model.actuator_gainprm[:, 0] != 0)
        & np.isin(model.actuator_dyntype, _UNIT_GAIN)
        & (model.opt.disableactuator >> model.actuator_group.clip(0, 31) & 1 == 0)
    )


def _standing_still(
    model: mujoco.MjModel, state: np.ndarray, ctrl: np.ndarray
) -> tuple[mujoco.MjModel, mujoco.MjData]:
    """Return a copy of the model, and its data at rest in the pose of `state`.

    The constraint Jacobian is dense, with a row for each edge of the friction pyramid of each
    nearby contact.
    """
    model = copy_model(model)
    model.opt.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL
    model.opt.jacobian = 0
    model.opt.enableflags |= int(mujoco.mjtEnableBit.mjENBL_OVERRIDE)
    model.opt.o_margin = _CONTACT_MARGIN
    data = mujoco.MjData(model)
    mujoco.mj_setState(model, data, state, FULL_STATE)
    data.qvel = 0
    data.ctrl = ctrl
    with quiet_mujoco():
        mujoco.mj_forward(model, data)
    return model, data


def _constraints(model: mujoco.MjModel, data: mujoco.MjData) -> tuple[np.ndarray, np.ndarray]:
    """Return the Jacobian rows [n, nv] of the equalities, and those of the supports.

    Equalities push or pull. Supports, which are limits and contacts, only push.
    """
    rows = data.efc_J[: data.nefc * model.nv].reshape(-1, model.nv)
    kinds = data.efc_type
    supports = kinds >= _ROW.mjCNSTR_LIMIT_JOINT.value
    for row in np.flatnonzero(kinds >= _ROW.mjCNSTR_CONTACT_FRICTIONLESS.value):
        first, second = model.body_treeid[model.geom_bodyid[data.contact.geom[data.efc_id[row]]]]
        supports[row] = first != second  # a robot does not stand on itself
    return rows[kinds == _ROW.mjCNSTR_EQUALITY.value], rows[supports]


def by_inertia(model: mujoco.MjModel, data: mujoco.MjData, forces: np.ndarray) -> np.ndarray:
    """Return forces [n, nv] scaled by the inverse square root of the mass matrix.

    In those units, newtons and newton metres can be added.
    """
    scaled = np.empty_like(forces)
    mujoco.mj_solveM2(model, data, scaled, forces, np.sqrt(data.qLDiagInv))
    return scaled


def _balance(
    rows: np.ndarray, lows: np.ndarray, highs: np.ndarray, count: int
) -> np.ndarray | None:
    """Balance the load in the last row with a bounded linear combination of the other rows.

    Return the coefficients of the first `count` rows, which are the motors', or None if too much of
    the load is left over.
    """
    weight = np.linalg.norm(rows[-1])
    sizes = np.linalg.norm(rows[:-1], axis=1)
    if weight < 1e-9:
        return None
    units = weight / np.where(sizes > 0, sizes, 1)
    effects = rows[:-1].T * units / weight
    wanted = rows[-1] / weight
    penalty = np.diag(
        np.where(np.arange(len(units)) < count, _REGULARISATION, _REGULARISATION / 30)
    )
    bounds = (lows / units, np.maximum(highs / units, lows / units + 1e-12))
    target = np.concatenate([wanted, np.zeros(len(units))])
    mix = lsq_linear(np.vstack([effects, penalty]), target, bounds, "bvls").x
    is_saturated = ((mix <= bounds[0]) | (mix >= bounds[1]))[:count].all()
    if np.linalg.norm(effects @ mix - wanted) > (
        _REGULARISATION if is_saturated else _MAX_RESIDUAL
    ):
        return None
    return np.clip(mix * units, lows, highs)[:count]
