"""Normalised controls: -1 to 1 spans each actuator's range, whatever its units and strength."""

import functools
import math
from dataclasses import astuple, dataclass

import mujoco
import numpy as np

_TRANSMISSION = mujoco.mjtTrn
# Where `slewmax` is in dynprm.
_SLEW_LIMITS = {mujoco.mjtGain.mjGAIN_PID.value: 1, mujoco.mjtGain.mjGAIN_DCMOTOR.value: 7}
_TO_TRANSMISSIONS = (
    mujoco.mj_kinematics,
    mujoco.mj_comPos,
    mujoco.mj_tendon,
    mujoco.mj_transmission,
)


@dataclass(frozen=True)
class ControlSpace:
    """`ctrl = centre + scale * x`, within [low, high]. Each is [nu]."""

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @functools.cached_property
    def is_identity(self) -> bool:
        """Whether the controls are normalised already."""
        return not self.centre.any() and bool((self.scale == 1).all())

    def equals(self, other: "ControlSpace") -> bool:
        """Whether normalised controls mean the same in both."""
        return np.array_equal(astuple(self), astuple(other))

    def normalise(self, ctrl: np.ndarray) -> np.ndarray:
        """The normalised form of controls, [..., nu]."""
        return (ctrl - self.centre) / self.scale

    def controls(self, x: np.ndarray) -> np.ndarray:
        """The controls for normalised values, [..., nu], always within their ranges."""
        return np.minimum(np.maximum(self.centre + self.scale * x, self.low), self.high)


def clamped_controls(model: mujoco.MjModel) -> np.ndarray:
    """Which controls MuJoCo keeps within their `ctrlrange`, [nu]."""
    clamps = not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    return model.actuator_ctrllimited.astype(bool) & clamps


def control_space(model: mujoco.MjModel) -> ControlSpace:
    """The controls of a model. One without a `ctrlrange` is unbounded, and has a default scale.

    A range that is switched off bounds nothing, but still gives the scale.
    """
    low, high = np.array(model.actuator_ctrlrange).T
    has_range, bounded = low < high, clamped_controls(model)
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
    """Controls that ask for nothing: the present pose for a position servo, and otherwise zero."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model
        ratios = np.array([_setpoint_ratio(model, a) for a in range(model.nactuator)])
        self._servos = servos = np.flatnonzero(ratios)
        self._ratios = ratios[servos]
        constant, slope = model.actuator_biasprm[servos, :2].T
        is_affine = model.actuator_biastype[servos] == mujoco.mjtBias.mjBIAS_AFFINE.value
        self._offsets = np.divide(constant, slope, np.zeros(len(servos)), where=is_affine)
        self._data = mujoco.MjData(model) if servos.size or model.na else None

    def __call__(self, qpos: np.ndarray) -> np.ndarray:
        """[nu]."""
        model, ctrl = self._model, np.zeros(self._model.nu)
        if self._servos.size:
            lengths = self._lengths(qpos)[model.actuator_outadr[self._servos]]
            ctrl[model.actuator_ctrladr[self._servos]] = self._ratios * (lengths + self._offsets)
        return ctrl

    def activations(self, qpos: np.ndarray) -> np.ndarray:
        """Those at which no actuator pushes, [na]: a servo's setpoint is where it stands."""
        model, act = self._model, np.zeros(self._model.na)
        lengths = self._lengths(qpos)
        for actuator in np.flatnonzero(model.actuator_actnum).tolist():
            own = act[model.actuator_actadr[actuator] :][: model.actuator_actnum[actuator]]
            _rest(model, actuator, lengths[model.actuator_outadr[actuator] :], own)
        return act

    def _lengths(self, qpos: np.ndarray) -> np.ndarray:
        """Of each output of the actuators."""
        model, data = self._model, self._data
        assert data is not None
        data.qpos[:] = qpos
        for stage in _TO_TRANSMISSIONS:
            stage(model, data)
        return data.actuator_length


def _rest(model: mujoco.MjModel, actuator: int, lengths: np.ndarray, act: np.ndarray) -> None:
    """Set those of one actuator's activations that do not rest at zero."""
    kind, length = int(model.actuator_gaintype[actuator]), lengths[0]
    gains, biases = model.actuator_gainprm[actuator], model.actuator_biasprm[actuator]
    if kind in _SLEW_LIMITS:  # a setpoint whose rate is limited comes first
        if model.actuator_dynprm[actuator, _SLEW_LIMITS[kind]] > 0:
            act[0] = length * _setpoint_ratio(model, actuator)
        return
    if kind == mujoco.mjtGain.mjGAIN_SO3:
        act[-3:] = lengths[:3]
        return
    gain = gains[0] + gains[1] * length * (kind == mujoco.mjtGain.mjGAIN_AFFINE)
    if gain and model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE:
        act[-1] = -(biases[0] + biases[1] * length) / gain
    if model.actuator_actlimited[actuator]:
        act[-1] = act[-1].clip(*model.actuator_actrange[actuator])


def _setpoint_ratio(model: mujoco.MjModel, actuator: int) -> float:
    """The first control per unit of the length that it holds, or zero if it holds none."""
    gain, bias = model.actuator_gainprm[actuator, 0], model.actuator_biasprm[actuator, 1]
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
    """Half the joint's range for a position servo, the force limit for a motor, or else 1."""
    output, joint = model.actuator_outadr[actuator], model.actuator_trnid[actuator, 0]
    if ratio := _setpoint_ratio(model, actuator):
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
