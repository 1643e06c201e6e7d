"""The controls that carry a robot's weight where it is."""

import copy

import mujoco
import numpy as np
from scipy.optimize import lsq_linear

from zoplan.actuation.control_space import RestingControls, control_space
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco

_NEAR = 0.005  # metres: a keyframe seldom puts the feet exactly on the ground
_UNCARRIED = 0.35  # the most of the weight that may be left, as by rotors that lean by 20 degrees
_THRIFT = 1e-3  # among controls that carry equally well, the smallest win
_PASSES_ON = [int(getattr(mujoco.mjtDyn, f"mjDYN_{n}")) for n in ("NONE", "FILTER", "FILTEREXACT")]
_ROW = mujoco.mjtConstraint


def carrying_controls(model: mujoco.MjModel, state: np.ndarray) -> np.ndarray:
    """The controls [nu] that best keep the pose of a flat state, within their ranges.

    Position servos hold their pose. Motors carry the weight alone if they can, and else with the
    help of what the robot stands on. If that fails too, as in a fall, they ask for nothing.
    """
    ctrl = RestingControls(model)(state[1 : 1 + model.nq])
    motors = direct_actuators(model)
    motors = motors[model.actuator_biastype[motors] == mujoco.mjtBias.mjBIAS_NONE.value]
    if not motors.size or is_carrier(model):
        return ctrl
    model, data = _standing_still(model, state, ctrl)
    moments = moment_arms(model, data)
    outputs, controls = model.actuator_outadr[motors], model.actuator_ctrladr[motors]
    load = data.actuator_force[outputs] @ moments[outputs] - data.qfrc_smooth
    # Loose objects are not the robot's to carry.
    own = np.isin(model.dof_treeid, model.dof_treeid[moments[outputs].any(axis=0)])
    if not np.isfinite(load).all() or np.abs(data.qfrc_bias[own]).max(initial=0) < 1e-9:
        return ctrl
    space, gains = control_space(model), model.actuator_gainprm[motors, 0]
    limited = model.actuator_forcelimited[motors].astype(bool)
    forces = np.where(limited, model.actuator_forcerange[motors].T, [[-np.inf], [np.inf]])
    ends = np.clip(np.sort(forces / gains, axis=0), space.low[controls], space.high[controls])
    is_servo = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
    ties, supports = _constraints(model, data)
    ties = np.vstack([ties, moments[model.actuator_outadr[is_servo]]])
    for used in (supports[:0], supports):
        rows = np.vstack([gains[:, None] * moments[outputs], ties, used, load]) * own
        lows = np.concatenate([ends[0], np.full(len(ties), -np.inf), np.zeros(len(used))])
        highs = np.concatenate([ends[1], np.full(len(ties) + len(used), np.inf)])
        found = _balance(by_inertia(model, data, rows), lows, highs, len(motors))
        if found is not None:
            ctrl[controls] = found
            break
    return ctrl


def moment_arms(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """Of each actuator's output about each degree of freedom, [outputs, nv]."""
    moments = np.zeros((len(data.actuator_force), model.nv))
    sparse = (data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind)
    mujoco.mju_sparse2dense(moments, *sparse)
    return moments


def direct_actuators(model: mujoco.MjModel) -> np.ndarray:
    """The actuators whose force settles at a fixed gain times their control, plus any bias."""
    return np.flatnonzero(
        (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED.value)
        & (model.actuator_trntype != mujoco.mjtTrn.mjTRN_BODY.value)
        & (model.actuator_gainprm[:, 0] != 0)
        & np.isin(model.actuator_dyntype, _PASSES_ON)
        & (model.opt.disableactuator >> model.actuator_group.clip(0, 31) & 1 == 0)
    )


def _standing_still(
    model: mujoco.MjModel, state: np.ndarray, ctrl: np.ndarray
) -> tuple[mujoco.MjModel, mujoco.MjData]:
    """With a row of the Jacobian for each edge of the friction cone of each near contact."""
    model = copy.copy(model)
    model.opt.cone, model.opt.jacobian = mujoco.mjtCone.mjCONE_PYRAMIDAL, 0
    model.opt.enableflags |= int(mujoco.mjtEnableBit.mjENBL_OVERRIDE)
    model.opt.o_margin = _NEAR
    data = mujoco.MjData(model)
    mujoco.mj_setState(model, data, state, FULL_STATE)
    data.qvel, data.ctrl = 0, ctrl
    with quiet_mujoco():
        mujoco.mj_forward(model, data)
    return model, data


def _constraints(model: mujoco.MjModel, data: mujoco.MjData) -> tuple[np.ndarray, np.ndarray]:
    """The directions [n, nv] in which equalities push or pull, and in which supports only push."""
    rows, kinds = data.efc_J[: data.nefc * model.nv].reshape(-1, model.nv), data.efc_type
    supports = kinds >= _ROW.mjCNSTR_LIMIT_JOINT.value
    for row in np.flatnonzero(kinds >= _ROW.mjCNSTR_CONTACT_FRICTIONLESS.value):
        first, second = model.body_treeid[model.geom_bodyid[data.contact.geom[data.efc_id[row]]]]
        supports[row] = first != second  # a robot does not stand on itself
    return rows[kinds == _ROW.mjCNSTR_EQUALITY.value], rows[supports]


def by_inertia(model: mujoco.MjModel, data: mujoco.MjData, forces: np.ndarray) -> np.ndarray:
    """Forces [n, nv] in units in which newtons and newton metres can be added."""
    scaled = np.empty_like(forces)
    mujoco.mj_solveM2(model, data, scaled, forces, np.sqrt(data.qLDiagInv))
    return scaled


def _balance(
    rows: np.ndarray, lows: np.ndarray, highs: np.ndarray, count: int
) -> np.ndarray | None:
    """How much of the first `count` rows is in the mix nearest to the last, if that is near."""
    weight, sizes = np.linalg.norm(rows[-1]), np.linalg.norm(rows[:-1], axis=1)
    if weight < 1e-9:
        return None
    units = weight / np.where(sizes > 0, sizes, 1)
    effects, wanted = rows[:-1].T * units / weight, rows[-1] / weight
    thrift = np.diag(np.where(np.arange(len(units)) < count, _THRIFT, _THRIFT / 30))
    bounds = (lows / units, np.maximum(highs / units, lows / units + 1e-12))
    target = np.concatenate([wanted, np.zeros(len(units))])
    mix = lsq_linear(np.vstack([effects, thrift]), target, bounds, "bvls").x
    is_spent = ((mix <= bounds[0]) | (mix >= bounds[1]))[:count].all()
    if np.linalg.norm(effects @ mix - wanted) > (_THRIFT if is_spent else _UNCARRIED):
        return None
    return np.clip(mix * units, lows, highs)[:count]
