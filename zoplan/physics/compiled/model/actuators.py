"""What is settled about actuators at compile time, and the uses of them that do not compile."""

from collections.abc import Iterator

import mujoco
import numpy as np

_TRANSMISSION, _DYNAMICS = mujoco.mjtTrn, mujoco.mjtDyn
_GAIN, _BIAS = mujoco.mjtGain, mujoco.mjtBias
_IMPLICIT = (
    mujoco.mjtIntegrator.mjINT_IMPLICIT.value,
    mujoco.mjtIntegrator.mjINT_IMPLICITFAST.value,
)
# A DC motor has an activation for each of these dynamic parameters that is positive, and for ki.
_MOTOR_STATES, _MOTOR_KI = [0, 2, 5, 7], 5


def reflected(model: mujoco.MjModel, owner: str) -> np.ndarray:
    """Return what actuators add to each "dof" or "tendon": armature, and three terms of damping."""
    if owner == "tendon":
        sources = model.tendon_actuatorid
        is_on = model.actuator_trntype == _TRANSMISSION.mjTRN_TENDON.value
    else:
        sources = model.jnt_actuatorid
        is_on = model.actuator_trntype <= _TRANSMISSION.mjTRN_JOINTINPARENT.value
    own = [model.actuator_armature, model.actuator_damping, model.actuator_dampingpoly]
    shares = np.column_stack(own) * model.actuator_gear[model.actuator_outadr, :1] ** 2
    sums = np.zeros((len(sources), shares.shape[1]))
    # MuJoCo notes the one actuator that adds anything, or -1 for none, or less for several.
    for target in np.flatnonzero(sources != -1):
        several = np.flatnonzero(is_on & (model.actuator_trnid[:, 0] == target))
        sums[target] = shares[[sources[target]] if sources[target] >= 0 else several].sum(axis=0)
    return sums if owner == "tendon" else sums[model.dof_jntid]


def has_muscles(model: mujoco.MjModel) -> bool:
    """Return whether any actuator has a muscle's gain or bias."""
    has_gain = model.actuator_gaintype == _GAIN.mjGAIN_MUSCLE.value
    return bool((has_gain | (model.actuator_biastype == _BIAS.mjBIAS_MUSCLE.value)).any())


def lacking_actuators(
    model: mujoco.MjModel, gains: np.ndarray, biases: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each use that does not compile, and a mask of the actuators that it applies to.

    `gains` and `biases` are sets of values for those parameters, each [D, nactuator, ...].
    """
    gain, bias, dynamics = model.actuator_gaintype, model.actuator_biastype, model.actuator_dyntype
    is_motor, is_pid = gain == _GAIN.mjGAIN_DCMOTOR.value, gain == _GAIN.mjGAIN_PID.value
    has_winding = dynamics == _DYNAMICS.mjDYN_DCMOTOR.value
    is_mixed = (is_motor != (bias == _BIAS.mjBIAS_DCMOTOR.value)) | (has_winding & ~is_motor)
    is_mixed |= is_motor & ~has_winding & (dynamics != _DYNAMICS.mjDYN_NONE.value)
    yield "parts of a DC motor mixed with those of other actuators", is_mixed

    count, dynprm = model.actuator_actnum, model.actuator_dynprm
    needed = (dynprm[:, _MOTOR_STATES] > 0).sum(axis=1) + (gains[..., _MOTOR_KI] > 0)
    is_off = is_motor & (needed != count).any(axis=0)
    # A PID controller keeps the activation of an integral whose gain has become zero.
    spare = count - (dynprm[:, 1] > 0)
    is_off |= is_pid & (count > 0) & ((spare > 1) | (spare < (gains[..., 0] > 0)).any(axis=0))
    yield "parameters that need other activations than the model was compiled with", is_off

    is_muscle = gain == _GAIN.mjGAIN_MUSCLE.value
    has_no_peak = ((gains[..., 4] >= 1) | (gains[..., 5] <= 1)).any(axis=0)
    yield "muscles without lmin < 1 < lmax", is_muscle & has_no_peak

    is_damped = is_motor | is_muscle
    is_damped |= (gain == _GAIN.mjGAIN_AFFINE.value) & gains[..., 2].any(axis=0)
    is_damped |= (bias == _BIAS.mjBIAS_AFFINE.value) & biases[..., 2].any(axis=0)
    adheres = model.actuator_trntype == _TRANSMISSION.mjTRN_BODY.value
    is_implicit = model.opt.integrator in _IMPLICIT
    yield "implicit integration of adhesion's own damping", adheres & is_damped & is_implicit

    # At the limit, MuJoCo keeps or drops this damping as the size of the torque happens to round.
    may_jump = (gain == _GAIN.mjGAIN_SO3.value) & model.actuator_forcelimited
    may_jump &= biases[..., 2].any(axis=0) & is_implicit
    yield "implicit integration of an orientation servo with both kv and forcerange", may_jump
