"""Normalised controls: -1 to 1 spans each actuator's range, whatever its units and strength."""

import functools
import math
from dataclasses import astuple, dataclass

import mujoco
import numpy as np

_TRANSMISSION = mujoco.mjtTrn
# The index of `slewmax` in `actuator_dynprm`, for each type of gain that has one.
_SLEW_LIMITS = {mujoco.mjtGain.mjGAIN_PID.value: 1, mujoco.mjtGain.mjGAIN_DCMOTOR.value: 7}
STAGES_UP_TO_TRANSMISSION = (
    mujoco.mj_kinematics,
    mujoco.mj_comPos,
    mujoco.mj_tendon,
    mujoco.mj_transmission,
)


@dataclass(frozen=True)
class ControlSpace:
    """The map `ctrl = centre + scale * x`, clipped to [low, high]. Each field is [nu]."""

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @functools.cached_property
    def is_identity(self) -> bool:
        """Whether the controls are normalised already."""
        return not self.centre.any() and bool((self.scale == 1).all())

    def equals(self, other: "ControlSpace") -> bool:
        """Return whether normalised controls mean the same in both spaces."""
        return np.array_equal(astuple(self), astuple(other))

    def normalise(self, ctrl: np.ndarray) -> np.ndarray:
        """Return the normalised form of controls, [..., nu]."""
        return (ctrl - self.centre) / self.scale

    def controls(self, x: np.ndarray) -> np.ndarray:
        """Return the controls for normalised values, [..., nu], clipped to their ranges."""
        return np.minimum(np.maximum(self.centre + self.scale * x, self.low), self.high)


def clamped_controls(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask [nu] of the controls that MuJoCo keeps within their `ctrlrange`."""
    clamps = not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    return model.actuator_ctrllimited.astype(bool) & clamps


def control_space(model: mujoco.MjModel) -> ControlSpace:
    """Return the space of a model's controls.

    A control without a `ctrlrange` is unbounded, and has a default scale. A range that is switched
    off bounds nothing, but still gives the scale.
    """
    low, high = np.array(model.actuator_ctrlrange).T
    has_range = low < high
    bounded = clamped_controls(model)
    scale = np.where(has_range, (high - low) / 2, 1.0)
    for actuator in range(model.nactuator):
        control = model.actuator_ctrladr[actuator]
        if model.actuator_ctrlnum[actuator] == 1 and not has_range[control]:
            scale[control] = _default_scale(model, actuator)
    centre = np.where(has_range | bounded, (low + high) / 2, 0.0)
    return ControlSpace(
        centre, scale, np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)
    )


class RestingControls:
    """Finds neutral controls: the present pose for a position servo, and otherwise zero."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model
        ratios = np.array([setpoint_ratio(model, a) for a in range(model.nactuator)])
        servos = np.flatnonzero(ratios)
        self._servos = servos
        self._ratios = ratios[servos]
        constant, slope = model.actuator_biasprm[servos, :2].T
        is_affine = model.actuator_biastype[servos] == mujoco.mjtBias.mjBIAS_AFFINE.value
        self._offsets = np.divide(constant, slope, np.zeros(len(servos)), where=is_affine)
        self._orienting = np.flatnonzero(
            (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_SO3.value)
            & (model.actuator_dyntype != mujoco.mjtDyn.mjDYN_INTEGRATOR.value)
        ).tolist()
        self._data = mujoco.MjData(model) if servos.size or self._orienting or model.na else None

    def __call__(self, qpos: np.ndarray) -> np.ndarray:
        """Return the neutral controls [nu] in the pose `qpos`."""
        model = self._model
        ctrl = np.zeros(self._model.nu)
        if not (self._servos.size or self._orienting):
            return ctrl
        lengths = self._lengths(qpos)
        own = lengths[model.actuator_outadr[self._servos]]
        ctrl[model.actuator_ctrladr[self._servos]] = self._ratios * (own + self._offsets)
        for actuator in self._orienting:
            turn = lengths[model.actuator_outadr[actuator] :][:3]
            setpoint = ctrl[model.actuator_ctrladr[actuator] :][: model.actuator_ctrlnum[actuator]]
            if len(setpoint) == 3:
                setpoint[:] = turn
            else:  # a quaternion
                setpoint[0] = 1
                mujoco.mju_quatIntegrate(setpoint, turn, 1.0)
        return ctrl

    def activations(self, qpos: np.ndarray) -> np.ndarray:
        """Return the activations [na] at which no actuator exerts a force in the pose `qpos`.

        A servo's setpoint is then its present position.
        """
        model = self._model
        act = np.zeros(self._model.na)
        lengths = self._lengths(qpos)
        for actuator in np.flatnonzero(model.actuator_actnum).tolist():
            own = act[model.actuator_actadr[actuator] :][: model.actuator_actnum[actuator]]
            _set_resting_activations(
                model, actuator, lengths[model.actuator_outadr[actuator] :], own
            )
        return act

    def _lengths(self, qpos: np.ndarray) -> np.ndarray:
        """Return the length of each actuator output in the pose `qpos`."""
        model = self._model
        data = self._data
        assert data is not None
        data.qpos[:] = qpos
        for stage in STAGES_UP_TO_TRANSMISSION:
            stage(model, data)
        return data.actuator_length


def _set_resting_activations(
    model: mujoco.MjModel, actuator: int, lengths: np.ndarray, act: np.ndarray
) -> None:
    """Write one actuator's resting activations into `act`, where they differ from zero."""
    kind = int(model.actuator_gaintype[actuator])
    length = lengths[0]
    gains = model.actuator_gainprm[actuator]
    biases = model.actuator_biasprm[actuator]
    if kind in _SLEW_LIMITS:  # a rate-limited setpoint is the first activation
        if model.actuator_dynprm[actuator, _SLEW_LIMITS[kind]] > 0:
            act[0] = length * setpoint_ratio(model, actuator)
        return
    if kind == mujoco.mjtGain.mjGAIN_SO3:
        act[-3:] = lengths[:3]
        return
    gain = gains[0] + gains[1] * length * (kind == mujoco.mjtGain.mjGAIN_AFFINE)
    if gain and model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE:
        act[-1] = -(biases[0] + biases[1] * length) / gain
    if model.actuator_actlimited[actuator]:
        act[-1] = act[-1].clip(*model.actuator_actrange[actuator])


def setpoint_ratio(model: mujoco.MjModel, actuator: int) -> float:
    """Return a position servo's first control per unit of length, or zero for other actuators."""
    gain = model.actuator_gainprm[actuator, 0]
    bias = model.actuator_biasprm[actuator, 1]
    gain_type = int(model.actuator_gaintype[actuator])
    if gain_type in (mujoco.mjtGain.mjGAIN_PID, mujoco.mjtGain.mjGAIN_DCMOTOR):
        return float(model.actuator_ctrlspec[actuator] & mujoco.mjtCtrlInput.mjINPUT_POS.value)
    is_servo = (
        gain_type == mujoco.mjtGain.mjGAIN_FIXED
        and model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE
        # Behind an integrator, the control is the setpoint's velocity.
        and model.actuator_dyntype[actuator] != mujoco.mjtDyn.mjDYN_INTEGRATOR
    )
    return float(-bias / gain) if is_servo and gain and bias < 0 else 0.0


def _default_scale(model: mujoco.MjModel, actuator: int) -> float:
    """Return half the joint's range for a position servo, the force limit for a motor, or 1."""
    output = model.actuator_outadr[actuator]
    joint = model.actuator_trnid[actuator, 0]
    ratio = setpoint_ratio(model, actuator)
    if ratio:
        transmission = int(model.actuator_trntype[actuator])
        if transmission not in (_TRANSMISSION.mjTRN_JOINT, _TRANSMISSION.mjTRN_JOINTINPARENT):
            return 1.0
        is_slide = model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_SLIDE
        reach = np.ptp(model.jnt_range[joint]) / 2 or (1.0 if is_slide else math.pi)
        return float(abs(ratio * model.actuator_gear[output, 0]) * reach) or 1.0
    gain = model.actuator_gainprm[actuator, 0]
    is_motor = model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_NONE
    if is_motor and gain and model.actuator_forcelimited[actuator]:
        return float(np.abs(model.actuator_forcerange[actuator] / gain).max())
    return 1.0
