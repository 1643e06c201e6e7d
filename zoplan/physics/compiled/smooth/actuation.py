"""Actuators: from controls and activations to joint forces."""

import math
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.kinematics import Configuration, Kinematics, quaternion_address
from zoplan.physics.compiled.smooth.tendons import (
    Length,
    frame_jacobian,
    is_along_one_chain,
    joint_length,
    tendon_length,
)

_GROUPS = 31
_DYNAMICS, _TRANSMISSION = mujoco.mjtDyn, mujoco.mjtTrn
_ON_JOINTS = (_TRANSMISSION.mjTRN_JOINT.value, _TRANSMISSION.mjTRN_JOINTINPARENT.value)


@dataclass(frozen=True)
class Actuation:
    """The actuators' `forces` [nu], the joint forces [nv], and the activations' rates [na].

    `dampers` holds each force's Jacobian [nv], and how much it falls with its own velocity.
    """

    forces: np.ndarray
    joint_forces: np.ndarray
    act_dot: np.ndarray
    dampers: list[tuple[np.ndarray, Value]]


def clamped_controls(m: Description, ctrl: np.ndarray) -> np.ndarray:
    """Return the controls within their ranges, where MuJoCo enforces those."""
    limited = m.actuator_ctrllimited * m.enabled("CLAMPCTRL")
    return sp.vector(
        clip(value, *m.actuator_ctrlrange[i]) if limited[i] else value
        for i, value in enumerate(ctrl)
    )


def _is_active(m: Description, actuator: int) -> bool:
    group = int(m.actuator_group[actuator])
    return m.enabled("ACTUATION") and not (0 <= group < _GROUPS and m.disableactuator >> group & 1)


def transmission(kin: Kinematics, q: Configuration, actuator: int) -> Length:
    """Return the actuator's length, with its gear."""
    m, target = kin.m, kin.m.actuator_trnid[actuator, 0]
    kind, gear = int(m.actuator_trntype[actuator]), sp.vector(m.actuator_gear[actuator])
    if kind == _TRANSMISSION.mjTRN_TENDON:
        return tendon_length(kin, q, target).scaled(gear[0])
    if kind == _TRANSMISSION.mjTRN_SITE:
        site = kin.frame("site", target)
        push = sp.spatial(site.mat @ gear[3:], site.mat @ gear[:3])
        return Length(0.0, push @ frame_jacobian(kin, kin.dof_of("site", target), site))
    if (at := quaternion_address(m, target)) is None:
        return joint_length(m, q, target).scaled(gear[0])
    quat, slides = q.change[at : at + 4], at - m.jnt_qposadr[target]
    axis, jacobian, dof = gear[slides : slides + 3], sp.zeros(m.nv), m.jnt_dofadr[target]
    if kind == _TRANSMISSION.mjTRN_JOINTINPARENT:
        axis = axis @ sp.quat_to_matrix(quat)
    jacobian[dof : dof + slides + 3] = [*gear[:slides], *axis]
    return Length(0.0 if slides else sp.rotation_vector(quat) @ axis, jacobian)


def next_activations(m: Description, act: np.ndarray, act_dot: np.ndarray) -> np.ndarray:
    """Return the activations after one step, [na]."""
    later = act.copy()
    for i, at in enumerate(m.actuator_actadr):
        if at >= 0 and m.enabled("ACTUATION"):
            time, lag = m.timestep, max(sp.TINY, m.actuator_dynprm[i, 0])
            if m.actuator_dyntype[i] == _DYNAMICS.mjDYN_FILTEREXACT:
                time = -lag * math.expm1(-time / lag)
            later[at] = act[at] + act_dot[at] * (time * _is_active(m, i))
            if m.actuator_actlimited[i]:
                later[at] = clip(later[at], *m.actuator_actrange[i])
    return later


def _activation_rates(m: Description, act: np.ndarray, ctrl: np.ndarray) -> np.ndarray:
    rates = sp.zeros(m.na)
    for i, at in enumerate(m.actuator_actadr):
        if at >= 0 and m.enabled("ACTUATION"):
            is_filter = m.actuator_dyntype[i] != _DYNAMICS.mjDYN_INTEGRATOR
            lag = max(sp.TINY, m.actuator_dynprm[i, 0])
            rates[at] = (ctrl[i] - act[at]) / lag if is_filter else ctrl[i]
    return rates


def _limited(value: Value, low: float, high: float) -> tuple[Value, Value]:
    """Return the value within its range, and 1 where it is not at an end, else 0."""
    return clip(value, low, high), select((value > low) & (value < high), 1.0, 0.0)


def actuation(
    kin: Kinematics,
    q: Configuration,
    qvel: np.ndarray,
    act: np.ndarray,
    ctrl: np.ndarray,
    compensation: np.ndarray,
) -> Actuation:
    """Apply clamped controls, and the gravity compensation [nv] that the actuators provide."""
    m, act_dot = kin.m, _activation_rates(kin.m, act, ctrl)
    forces, total, slopes = sp.zeros(m.nu), compensation * m.enabled("ACTUATION"), []
    for i in filter(lambda i: _is_active(m, i), range(m.nu)):
        length, at = transmission(kin, q, i), m.actuator_actadr[i]
        drive = ctrl[i]
        if at >= 0:
            drive = (next_activations(m, act, act_dot) if m.actuator_actearly[i] else act)[at]
        is_affine = m.actuator_gaintype[i] == mujoco.mjtGain.mjGAIN_AFFINE
        has_bias = m.actuator_biastype[i] == mujoco.mjtBias.mjBIAS_AFFINE
        gains = sp.vector(m.actuator_gainprm[i, :3] * [1, is_affine, is_affine])
        factors = gains * drive + sp.vector(m.actuator_biasprm[i, :3] * has_bias)
        force = factors @ sp.vector([1.0, length.value, length.jacobian @ qvel])
        is_on_tendon = m.actuator_trntype[i] == _TRANSMISSION.mjTRN_TENDON
        is_explicit = is_on_tendon and not is_along_one_chain(m, m.actuator_trnid[i, 0])
        damping = 0.0 if is_explicit else -factors[2]
        if m.actuator_forcelimited[i]:
            force, is_free = _limited(force, *m.actuator_forcerange[i])
            damping = damping * is_free
        forces[i], total = force, total + length.jacobian * force
        slopes.append((length.jacobian, damping, int(m.actuator_trntype[i]) in _ON_JOINTS))
    free = sp.vector([1.0] * m.nv)
    for joint in np.flatnonzero(m.jnt_actfrclimited * m.enabled("ACTUATION")):
        dof = m.jnt_dofadr[joint]
        total[dof], free[dof] = _limited(total[dof], *m.jnt_actfrcrange[joint])
    # A joint at its limit of force ends the implicit damping only of the actuators directly on it.
    dampers = [(row * free if is_direct else row, damping) for row, damping, is_direct in slopes]
    return Actuation(forces, total, act_dot, dampers)
