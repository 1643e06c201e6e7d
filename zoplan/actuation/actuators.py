"""What each control does at rest, for any kind of actuator and transmission."""

import enum
import math
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.actuation.control_space import (
    STAGES_UP_TO_TRANSMISSION,
    RestingControls,
    setpoint_ratio,
)
from zoplan.actuation.static_controls import moment_arms, moved_directly
from zoplan.actuation.statics import sample_poses

_GAIN = mujoco.mjtGain
_BIAS = mujoco.mjtBias
_DYNAMICS = mujoco.mjtDyn
_TRANSMISSION = mujoco.mjtTrn
_INPUT = mujoco.mjtCtrlInput
_ON_JOINTS = (_TRANSMISSION.mjTRN_JOINT.value, _TRANSMISSION.mjTRN_JOINTINPARENT.value)
_FILTERS = [int(getattr(_DYNAMICS, f"mjDYN_{name}")) for name in ("FILTER", "FILTEREXACT")]


class Kind(enum.IntEnum):
    """What a control sets."""

    OTHER = 0  # nothing that can hold a load, or a further input of an actuator
    FORCE = 1  # a torque, voltage, pressure or muscle activation
    VELOCITY = 2
    POSITION = 3
    POSITION_RATE = 4  # how fast a position servo's setpoint moves
    SUCTION = 5


class Response(NamedTuple):
    """The steady force `gain * (ctrl - neutral)` of each control in one pose. Both are [nu].

    Behind an integrator, the activation takes the place of the control.
    """

    gain: np.ndarray
    neutral: np.ndarray

    @property
    def ctrl_per_force(self) -> np.ndarray:
        """The change of control that adds a unit of force, or zero if there is none."""
        return np.asarray(np.divide(1, self.gain, np.zeros(len(self.gain)), where=self.gain != 0))


class Actuators:
    """Describes a model's controls. Only one thread at a time may use it.

    Forces and motions are those of the joint, tendon or site, so the gear is part of the gain.

    Attributes:
        actuator, output: The actuator and the force output of each control, [nu].
        kind: The `Kind` of each control, [nu].
        gears: The size of each control's gear, [nu].
        damping: The force per velocity that each actuator opposes by itself, [nu].
        time_constant: The seconds by which each force lags behind its control, [nu].
        force_range: The lowest and highest force, [2, nu].
        is_linear: Whether the response of motors and velocity servos is the same in every pose.
        moved: A mask [nu, nv] of the degrees of freedom on which each control pushes.
        fixed_arms: The moment arms [nu, nv], or None if they depend on the pose.
    """

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = model
        self.resting = RestingControls(model)
        self._data = mujoco.MjData(model)
        self._unset = self._data.ctrl.copy()
        self.actuator = np.repeat(np.arange(model.nactuator), model.actuator_ctrlnum)
        actuator = self.actuator
        # A quaternion has one more control than there are outputs. Its last three go with them.
        spare = (model.actuator_ctrlnum - model.actuator_outnum)[actuator]
        within = (np.arange(model.nu) - model.actuator_ctrladr[actuator] - spare).clip(0)
        self.output = model.actuator_outadr[actuator] + within
        gears = np.linalg.norm(model.actuator_gear[self.output], axis=1)
        self.gears = np.where(gears > 0, gears, 1.0)
        self.kind = np.zeros(model.nu, int)
        self._gains = np.zeros((2, model.nu))  # the constant, and the slope with the length
        self._biases = np.zeros((2, model.nu))
        self.damping = np.zeros(model.nu)
        is_limited = model.actuator_forcelimited[actuator]
        unlimited = [[-math.inf], [math.inf]]
        self.force_range = np.where(is_limited, model.actuator_forcerange[actuator].T, unlimited)
        self._has_integral = np.zeros(model.nu, bool)
        self._orienting: list[np.ndarray] = []  # the controls of each orientation servo
        self._nonlinear: list[int] = []
        for each in np.unique(actuator).tolist():
            self._describe(each)
        self._sags = self.are(Kind.POSITION) & ~self._has_integral
        is_direct = self.are(Kind.FORCE, Kind.VELOCITY)
        slopes = np.array([self._gains[1], self._biases[1]])
        self.is_linear = not (self._nonlinear or slopes[:, is_direct].any())
        self.damping *= self.gears**2
        self.force_range *= self.gears
        is_filtered = np.isin(model.actuator_dyntype, _FILTERS)
        self.time_constant = (model.actuator_dynprm[:, 0] * is_filtered)[actuator]
        self.fixed_arms: np.ndarray | None = None
        self.moved = np.zeros((model.nu, model.nv), bool)
        for qpos in sample_poses(model, 3):  # an arm may vanish in one pose
            arms = self.arms(qpos)
            self.moved |= moved_directly(model, self._data)[self.output]
        if all(_has_fixed_arm(model, each) for each in range(model.nactuator)):
            self.fixed_arms = arms

    def are(self, *kinds: Kind) -> np.ndarray:
        """Return a mask [nu] of the controls of these kinds."""
        return np.asarray((sum(1 << kind for kind in kinds) >> self.kind) & 1 == 1)

    def are_set(self, ctrl: np.ndarray) -> np.ndarray:
        """Return a mask [nu] of the controls that differ from those of a state that gives none."""
        return np.asarray(ctrl != self._unset)

    def with_other_inputs(self, controls: np.ndarray) -> np.ndarray:
        """Return a mask [nu] of all the controls of the actuators that have one in `controls`."""
        return np.asarray(np.bincount(self.actuator, controls)[self.actuator] > 0)

    def arms(self, qpos: np.ndarray) -> np.ndarray:
        """Return the moment arms [nu, nv] in a pose."""
        if self.fixed_arms is not None:
            return self.fixed_arms
        self._data.qpos = qpos
        for stage in STAGES_UP_TO_TRANSMISSION:
            stage(self.model, self._data)
        return self.arms_in(self._data)

    def arms_in(self, data: mujoco.MjData) -> np.ndarray:
        """Return the moment arms [nu, nv] of data whose transmissions are computed."""
        return moment_arms(self.model, data)[self.output] / self.gears[:, None]

    def response(self, data: mujoco.MjData) -> Response:
        """Return the steady forces' response in data whose transmissions are computed."""
        lengths = data.actuator_length[self.output]
        gain = self._gains[0] + self._gains[1] * lengths
        bias = self._biases[0] + self._biases[1] * lengths
        for control in self._nonlinear:
            more = _nonlinear_terms(self.model, self.actuator[control], lengths[control])
            gain[control] += more[0]
            bias[control] += more[1]
        neutral = np.divide(-bias, gain, np.zeros(len(gain)), where=gain != 0)
        return Response(gain * self.gears, neutral)

    def setpoints(self, qpos: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Return the position servos' controls [nu] that are ahead of a pose by `leads` [nu].

        A servo with integral action gets no lead, since it does not yield to a load.
        """
        resting = self.resting(qpos)
        ctrl = resting + leads * self._sags
        for own in self._orienting:  # rotations compose, and do not add
            if len(own) == 4:
                quat = resting[own]
                mujoco.mju_quatIntegrate(quat, leads[own[1:]], 2.0)
                ctrl[own] = quat
            else:
                quat = np.array([1.0, 0, 0, 0])
                mujoco.mju_quatIntegrate(quat, resting[own], 1.0)
                mujoco.mju_quatIntegrate(quat, leads[own], 1.0)
                mujoco.mju_quat2Vel(ctrl[own[0] : own[0] + 3], quat, 1.0)
        return np.asarray(ctrl)

    def _describe(self, actuator: int) -> None:
        """Fill in the fields of one actuator's controls."""
        model = self.model
        control = model.actuator_ctrladr[actuator]
        group = int(model.actuator_group[actuator])
        if 0 <= group < 31 and model.opt.disableactuator >> group & 1:
            return
        if model.actuator_trntype[actuator] == _TRANSMISSION.mjTRN_BODY:
            self.kind[control] = Kind.SUCTION
            return
        gain_type = int(model.actuator_gaintype[actuator])
        gains = model.actuator_gainprm[actuator]
        biases = model.actuator_biasprm[actuator]
        integrates = model.actuator_dyntype[actuator] == _DYNAMICS.mjDYN_INTEGRATOR
        if gain_type == _GAIN.mjGAIN_SO3:
            own = np.flatnonzero(self.actuator == actuator)
            self.kind[own] = Kind.OTHER if integrates else Kind.POSITION
            self._orienting += [] if integrates else [own]
            self._gains[0, own[-3:]] = gains[0] * (2 if len(own) == 4 else 1)
            self._biases[1, own[-3:]] = biases[1]
            self.force_range[0, own] = -self.force_range[1, own]  # its range is that of a norm
            return
        if gain_type in (_GAIN.mjGAIN_PID, _GAIN.mjGAIN_DCMOTOR):
            self._describe_inputs(actuator)
            return
        if gain_type in (_GAIN.mjGAIN_FIXED, _GAIN.mjGAIN_AFFINE):
            self._gains[:, control] = gains[:2] * [1, gain_type == _GAIN.mjGAIN_AFFINE]
        if model.actuator_biastype[actuator] == _BIAS.mjBIAS_AFFINE:
            self._biases[:, control] = biases[:2]
            self.damping[control] = max(0.0, -biases[2])
        if gain_type == _GAIN.mjGAIN_MUSCLE:
            self._nonlinear.append(control)
        elif not self._gains[:, control].any():
            return
        if integrates:
            self.kind[control] = Kind.POSITION_RATE if self._biases[1, control] < 0 else Kind.OTHER
        elif setpoint_ratio(model, actuator):
            self.kind[control] = Kind.POSITION
        else:
            is_velocity = 0 < self.damping[control] == gains[0]
            self.kind[control] = Kind.VELOCITY if is_velocity else Kind.FORCE

    def _describe_inputs(self, actuator: int) -> None:
        """Describe a PID controller or a DC motor by the one input with which it holds a load."""
        model = self.model
        gains = model.actuator_gainprm[actuator]
        is_dc = model.actuator_gaintype[actuator] == _GAIN.mjGAIN_DCMOTOR
        kp, kv = gains[[4, 6]] if is_dc else -model.actuator_biasprm[actuator, 1:3]
        per_volt = gains[1] / gains[0] if is_dc else 0.0
        spec = int(model.actuator_ctrlspec[actuator])
        for flag, kind, gain in (
            (_INPUT.mjINPUT_POS.value, Kind.POSITION, kp),
            (_INPUT.mjINPUT_FF.value, Kind.FORCE, 1.0),
            (_INPUT.mjINPUT_VOLTAGE.value, Kind.FORCE, per_volt),
            (_INPUT.mjINPUT_VEL.value, Kind.VELOCITY, kv),
        ):
            if spec & flag and gain:
                control = model.actuator_ctrladr[actuator] + (spec & (flag - 1)).bit_count()
                self.kind[control] = kind
                self._gains[0, control] = gain
                self._biases[1, control] = -kp
                self.damping[control] = kv
                self._has_integral[control] = gains[5 if is_dc else 0] != 0
                if is_dc:
                    self._nonlinear.append(control)
                if is_dc and gains[7] and flag != _INPUT.mjINPUT_VOLTAGE.value:
                    most = gains[7] * per_volt
                    self.force_range[:, control] = self.force_range[:, control].clip(-most, most)
                return


def _nonlinear_terms(model: mujoco.MjModel, actuator: int, length: float) -> tuple[float, float]:
    """Return what a muscle's curves or a DC motor's cogging add to the gain and to the bias."""
    biases = model.actuator_biasprm[actuator]
    if model.actuator_gaintype[actuator] == _GAIN.mjGAIN_DCMOTOR:
        return 0.0, biases[0] * math.sin(biases[1] * length + biases[2])
    output = model.actuator_outadr[actuator]
    scales = (model.actuator_lengthrange[output], model.actuator_acc0[output])
    gain = mujoco.mju_muscleGain(length, 0.0, *scales, model.actuator_gainprm[actuator, :9])
    has_bias = model.actuator_biastype[actuator] == _BIAS.mjBIAS_MUSCLE
    return gain, mujoco.mju_muscleBias(length, *scales, biases[:9]) if has_bias else 0.0


def _has_fixed_arm(model: mujoco.MjModel, actuator: int) -> bool:
    """Return whether an actuator acts on a hinge, a slide or a fixed tendon, or is suction."""
    kind = int(model.actuator_trntype[actuator])
    target = model.actuator_trnid[actuator, 0]
    if kind == _TRANSMISSION.mjTRN_TENDON:
        return bool(model.wrap_type[model.tendon_adr[target]] == mujoco.mjtWrap.mjWRAP_JOINT)
    if kind in _ON_JOINTS:
        return bool(model.jnt_type[target] >= mujoco.mjtJoint.mjJNT_SLIDE.value)
    return bool(kind == _TRANSMISSION.mjTRN_BODY)
