"""The command for when there is no plan to trust."""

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
_LEASH = 0.1  # rad or m, by which the held pose may trail a joint that is being stopped
_LOWERED = 0.6  # of the lag that lowered gains carry, so that they settle without ringing


class _Held(NamedTuple):
    """Each is [nu]: a motor's position, a servo's setpoint, and whether it has yet to turn back."""

    pose: np.ndarray
    ctrl: np.ndarray
    is_outbound: np.ndarray


class SafeCommand:
    """Holds, damps or lets go. Only the thread that asks for commands may use it."""

    def __init__(self, law: TrackingLaw, options: Options, period: float) -> None:
        self.law, self._way, model = law, options.safe, law.plant
        self._resting, self._data = RestingControls(model), initial_data(model)
        self._unseen = self._resting(self._data.qpos)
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
        self.tracking_gains, self._inertia = TrackingGains(law, options, joints), joints.inertia
        self._asked = self._gains = gains * np.outer([self._way == "hold", 1], law.drives.is_motor)
        self._longest, _ = longest_lag(joints, self._asked)
        self._own_lags = lags_of_unit_masses(self._asked / joints.inertia, 0 * self._asked)
        self._jerk = None
        if law.rate is not None:
            per_jerk = np.abs(np.where(self._per_force, self._per_force, 1.0)) * joints.inertia
            self._jerk = np.minimum(law.rate, mujoco.mjMAXVAL) / per_jerk

    def allow_for(self, lag: Lag) -> bool:
        """Lower the gains to what that lag leaves stable. The result tells if that was needed."""
        if lag.total <= self._longest:
            self._gains = self._asked
            return False
        share = np.minimum(1.0, _LOWERED * self._own_lags / lag.total)
        self._gains = self._asked * [share**2, share]
        return True

    def release(self) -> None:
        """Forget the pose that was held."""
        self._held = None

    def pose(self, state: Measured) -> np.ndarray:
        """The positions of the driven joints."""
        return state.qpos[self._watched]

    def resting(self, state: Measured | None) -> np.ndarray:
        """The controls [nu] with which no actuator pushes."""
        return self._unseen if state is None else self._resting(state.qpos)

    def ctrl(self, state: Measured | None, is_fresh: bool, must_brake: bool = False) -> np.ndarray:
        """[nu]. Nothing is fed back from a state that is not fresh: that would push on and on.

        With `must_brake` even "zero" damps, and "hold" does not go back to where it began.
        """
        if state is None or (self._way == "zero" and not (must_brake and is_fresh)):
            return self.resting(state)
        drives, weight, miss = self.law.drives, self.law.weight(state.qpos), None
        speed = state.qvel[drives.qvel_index]
        if self._way == "hold":
            position = state.qpos[drives.qpos_index]
            if self._held is None:
                self._held = _Held(position, self._resting(state.qpos), np.ones(len(speed), bool))
            pose, ctrl, is_outbound = self._held
            if must_brake and is_outbound.any():
                turns = is_outbound & ((pose - position) * speed > 0)
                pose[turns], is_outbound[turns] = position[turns], False
                pose[is_outbound] = pose.clip(position - _LEASH, position + _LEASH)[is_outbound]
            miss, weight = pose - position, self._weight(state.qpos) if weight is None else weight
        else:
            ctrl = self._resting(state.qpos)
        if is_fresh:
            ctrl = ctrl + self._force(miss, speed) * self._per_force
        return ctrl if weight is None else ctrl + weight

    def _force(self, miss: np.ndarray | None, speed: np.ndarray) -> np.ndarray:
        """A PD law. Under a rate limit it asks for no more than can be taken back in time."""
        (kp, kd), jerk = self._gains, self._jerk
        force = -kd * speed
        if miss is not None:
            pull = kp * miss
            force += pull if jerk is None else _within(pull, 0.5 * kd * np.cbrt(jerk * miss**2))
        if jerk is None:
            return force
        surplus = np.abs(force) / np.maximum(kd, 1e-9)  # of speed
        return _within(force, self._inertia * np.sqrt(jerk * surplus))

    def _weight(self, qpos: np.ndarray) -> np.ndarray:
        """The motors' controls against gravity, by MuJoCo."""
        model, data = self.law.plant, self._data
        data.qpos, data.qvel = qpos, 0
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_fwdVelocity):
            stage(model, data)
        return (data.qfrc_bias - data.qfrc_gravcomp)[self.law.drives.qvel_index] * self._per_force


def _within(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, -limits), limits)
