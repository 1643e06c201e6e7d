"""Normalised controls: -1 to 1 spans each actuator's range, whatever its units and strength."""

import functools
import math
from dataclasses import astuple, dataclass

import mujoco
import numpy as np

_TRANSMISSION = mujoco.mjtTrn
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


def control_space(model: mujoco.MjModel) -> ControlSpace:
    """The controls of a model. One without a `ctrlrange` is unbounded, and has a default scale."""
    low, high = np.array(model.actuator_ctrlrange).T
    bounded = low < high
    scale = np.where(bounded, (high - low) / 2, 1.0)
    for actuator in range(model.nactuator):
        control = model.actuator_ctrladr[actuator]
        if model.actuator_ctrlnum[actuator] == 1 and not bounded[control]:
            scale[control] = _default_scale(model, actuator)
    centre = np.where(bounded, (low + high) / 2, 0.0)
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
            lengths = self._lengths(qpos)[self._servos]
            ctrl[model.actuator_ctrladr[self._servos]] = self._ratios * (lengths + self._offsets)
        return ctrl

    def activations(self, qpos: np.ndarray) -> np.ndarray:
        """Those at which no actuator pushes, [na]: a servo's setpoint is where it stands."""
        model, act = self._model, np.zeros(self._model.na)
        gains, biases = model.actuator_gainprm[:, 0], model.actuator_biasprm
        is_affine = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
        servos = is_affine & (model.actuator_actnum == 1) & (gains != 0)
        forces = biases[:, 0] + biases[:, 1] * self._lengths(qpos)
        act[model.actuator_actadr[servos]] = -forces[servos] / gains[servos]
        return act

    def _lengths(self, qpos: np.ndarray) -> np.ndarray:
        """Of each actuator."""
        model, data = self._model, self._data
        assert data is not None
        data.qpos[:] = qpos
        for stage in _TO_TRANSMISSIONS:
            stage(model, data)
        return data.actuator_length[model.actuator_outadr]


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
