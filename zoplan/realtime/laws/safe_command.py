"""The command that is sent when no plan can be trusted."""

from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.physics.model.state import initial_data
from zoplan.realtime.laws.gain_margins import lags_of_unit_masses, linearise, longest_lag
from zoplan.realtime.laws.loop_lag import Lag, TrackingGains
from zoplan.realtime.laws.tracking import Measured, TrackingLaw
from zoplan.realtime.options import Options, pair_per_control

_FASTEST_DECAY = 40.0  # per second
_MAX_TRAIL = 0.1  # while braking, the held pose trails a joint by at most this, in rad or m
# Lowered gains use only this share of the lag that they tolerate, so that they do not ring.
_LAG_SHARE = 0.6


class _Held(NamedTuple):
    """The pose that is held. Each field is [nu].

    `pose` has the motors' positions, and `ctrl` the servos' setpoints. `is_outbound` tells whether
    a braking joint has yet to turn back.
    """

    pose: np.ndarray
    ctrl: np.ndarray
    is_outbound: np.ndarray


class SafeCommand:
    """Holds the pose, damps the motion or lets go.

    Only the thread that asks for commands may use it.
    """

    def __init__(self, law: TrackingLaw, options: Options, period: float) -> None:
        self.law = law
        self._mode = options.safe
        model = law.plant
        self._resting = RestingControls(model)
        self._data = initial_data(model)
        self._ctrl_without_state = self._resting(self._data.qpos)
        self._per_force = law.drives.ctrl_per_force * law.drives.is_motor
        self._watched = law.drives.qpos_index[law.drives.ctrl_per_force != 0]
        self._held: _Held | None = None
        if options.safe_gains is not None:
            gains = pair_per_control("safe_gains", options.safe_gains, model.nu)
        elif law.tracks is not None:
            gains = law.tracks
        else:
            # Critically damped, and slow enough to be stable with one command per period.
            decay = min(_FASTEST_DECAY, 0.4 / (period + options.delay))
            inertia = 1 / np.maximum(1e-9, model.dof_invweight0[law.drives.qvel_index])
            gains = np.outer([decay**2 / 4, decay], inertia)
        joints = linearise(model, law.drives)
        self.tracking_gains = TrackingGains(law, options, joints)
        self._inertia = joints.inertia
        self._asked = gains * np.outer([self._mode == "hold", 1], law.drives.is_motor)
        self._gains = self._asked
        self._longest, _ = longest_lag(joints, self._asked)
        self._own_lags = lags_of_unit_masses(self._asked / joints.inertia, 0 * self._asked)
        self._jerk = None
        if law.rate is not None:
            per_jerk = np.abs(np.where(self._per_force, self._per_force, 1.0)) * joints.inertia
            self._jerk = np.minimum(law.rate, mujoco.mjMAXVAL) / per_jerk

    def allow_for(self, lag: Lag) -> bool:
        """Lower the gains until they are stable with `lag`, and return whether that was needed."""
        if lag.total <= self._longest:
            self._gains = self._asked
            return False
        share = np.minimum(1.0, _LAG_SHARE * self._own_lags / lag.total)
        self._gains = self._asked * [share**2, share]
        return True

    def release(self) -> None:
        """Forget the pose that was held."""
        self._held = None

    def pose(self, state: Measured) -> np.ndarray:
        """Return the positions of the driven joints."""
        return state.qpos[self._watched]

    def resting(self, state: Measured | None) -> np.ndarray:
        """Return the controls [nu] with which no actuator exerts a force."""
        return self._ctrl_without_state if state is None else self._resting(state.qpos)

    def ctrl(self, state: Measured | None, is_fresh: bool, must_brake: bool = False) -> np.ndarray:
        """Return the safe controls, [nu].

        A stale state is not fed back, since the same correction would then act without end. With
        `must_brake`, even "zero" damps, and "hold" does not pull back to where the braking began.
        """
        if state is None or (self._mode == "zero" and not (must_brake and is_fresh)):
            return self.resting(state)
        drives = self.law.drives
        weight = self.law.weight(state.qpos)
        error = None
        speed = state.qvel[drives.qvel_index]
        if self._mode == "hold":
            position = state.qpos[drives.qpos_index]
            if self._held is None:
                self._held = _Held(position, self._resting(state.qpos), np.ones(len(speed), bool))
            pose, ctrl, is_outbound = self._held
            if must_brake and is_outbound.any():
                turns = is_outbound & ((pose - position) * speed > 0)
                pose[turns] = position[turns]
                is_outbound[turns] = False
                pose[is_outbound] = pose.clip(position - _MAX_TRAIL, position + _MAX_TRAIL)[
                    is_outbound
                ]
            error = pose - position
            if weight is None:
                weight = self._weight(state.qpos)
        else:
            ctrl = self._resting(state.qpos)
        if is_fresh:
            ctrl = ctrl + self._force(error, speed) * self._per_force
        return ctrl if weight is None else ctrl + weight

    def _force(self, error: np.ndarray | None, speed: np.ndarray) -> np.ndarray:
        """Return a PD law's force. Under a rate limit, it is no more than can be undone in time."""
        kp, kd = self._gains
        jerk = self._jerk
        force = -kd * speed
        if error is not None:
            pull = kp * error
            force += pull if jerk is None else _clip(pull, 0.5 * kd * np.cbrt(jerk * error**2))
        if jerk is None:
            return force
        surplus = np.abs(force) / np.maximum(kd, 1e-9)  # the speed error that this force stands for
        return _clip(force, self._inertia * np.sqrt(jerk * surplus))

    def _weight(self, qpos: np.ndarray) -> np.ndarray:
        """Return the motors' controls that compensate gravity, as MuJoCo computes it."""
        model = self.law.plant
        data = self._data
        data.qpos, data.qvel = qpos, 0
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_fwdVelocity):
            stage(model, data)
        return (data.qfrc_bias - data.qfrc_gravcomp)[self.law.drives.qvel_index] * self._per_force


def _clip(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, -limits), limits)
