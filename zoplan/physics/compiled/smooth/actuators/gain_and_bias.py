"""Actuators whose force is a gain times one control or activation, plus a bias."""

import math

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators import muscles
from zoplan.physics.compiled.smooth.actuators.law import Effort, Inputs, Law, stepped
from zoplan.physics.compiled.smooth.actuators.transmissions import nearest_turn

_DYNAMICS, _GAIN, _BIAS = mujoco.mjtDyn, mujoco.mjtGain, mujoco.mjtBias


def _effort(m: Description, i: int, given: Inputs) -> Effort:
    drive, length = given.ctrl[0], given.lengths[0].value
    act_dot = sp.vector(_rate(m, i, act, drive) for act in given.act)
    if len(act_dot):
        (drive,) = _stepped(m, i, given.act, act_dot) if m.actuator_actearly[i] else given.act
    drive = nearest_turn(m, i, drive, length, _is_servo(m, i))
    is_affine = m.actuator_gaintype[i] == _GAIN.mjGAIN_AFFINE
    is_muscle = m.actuator_gaintype[i] == _GAIN.mjGAIN_MUSCLE
    has_bias = m.actuator_biastype[i] == _BIAS.mjBIAS_AFFINE
    gains = sp.vector(m.actuator_gainprm[i, :3] * [not is_muscle, is_affine, is_affine])
    factors = gains * drive + sp.vector(m.actuator_biasprm[i, :3] * has_bias)
    force, slope = factors @ sp.vector([1.0, *given.stroke()]), factors[2]
    if is_muscle:
        full, full_slope = muscles.active_force(m, i, given.stroke())
        force, slope = force + full * drive, slope + full_slope * drive
    if m.actuator_biastype[i] == _BIAS.mjBIAS_MUSCLE:
        force = force + muscles.passive_force(m, i, length)
    return Effort(sp.vector([force]), -slope, act_dot)


def _rate(m: Description, i: int, act: Value, ctrl: Value) -> Value:
    if m.actuator_dyntype[i] == _DYNAMICS.mjDYN_INTEGRATOR:
        return ctrl
    if m.actuator_dyntype[i] == _DYNAMICS.mjDYN_MUSCLE:
        return muscles.activation_rate(m.actuator_dynprm[i], act, ctrl)
    ctrl = nearest_turn(m, i, ctrl, act, _is_servo(m, i))
    return (ctrl - act) / max(sp.TINY, m.actuator_dynprm[i, 0])


def _stepped(m: Description, i: int, act: np.ndarray, act_dot: np.ndarray) -> np.ndarray:
    time, lag = m.timestep, max(sp.TINY, m.actuator_dynprm[i, 0])
    if m.actuator_dyntype[i] == _DYNAMICS.mjDYN_FILTEREXACT:
        time = -lag * math.expm1(-time / lag)
    return stepped(m, i, act, act_dot, time)


def _advance(
    m: Description, i: int, act: np.ndarray, act_dot: np.ndarray, stroke: np.ndarray
) -> np.ndarray:
    (later,) = _stepped(m, i, act, act_dot)
    return sp.vector([nearest_turn(m, i, later, stroke[0], _is_servo(m, i))])


def _is_servo(m: Description, i: int) -> Value:
    """Return whether MuJoCo takes the drive for a position, which may depend on the sample."""
    has_shape = (
        m.actuator_gaintype[i] == _GAIN.mjGAIN_FIXED
        and m.actuator_biastype[i] == _BIAS.mjBIAS_AFFINE
        and m.actuator_dyntype[i] != _DYNAMICS.mjDYN_MUSCLE
    )
    return has_shape and abs(sp.scalar(m.actuator_gainprm[i, 0] + m.actuator_biasprm[i, 1])) <= 0.0


GAIN_AND_BIAS = Law(_effort, _advance)
