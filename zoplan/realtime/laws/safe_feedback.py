"""The PD law of the safe command, which acts along each actuator's own transmission."""

import mujoco
import numpy as np

from zoplan.actuation.actuators import Actuators, Kind
from zoplan.realtime.laws.gain_margins import lags_of_unit_masses, linearise_along, longest_lag
from zoplan.realtime.laws.loop_lag import Lag
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import Options, pair_per_control

_FASTEST_DECAY = 40.0  # per second
# Lowered gains use only this share of the lag that they tolerate, so that they do not ring.
_LAG_SHARE = 0.6


class SafeFeedback:
    """Gains for the controls in the mask `is_used` [nu], which are stable with the loop's lag."""

    def __init__(
        self,
        actuators: Actuators,
        is_used: np.ndarray,
        law: TrackingLaw,
        options: Options,
        period: float,
    ) -> None:
        model = law.plant
        used = is_used[:, None]
        sharers = _sharers(actuators.arms(model.qpos0) * used)
        on_joint = is_used & (law.drives.ctrl_per_force != 0)
        passive = np.zeros((2, model.nu))
        passive[1] = actuators.damping
        dofs = law.drives.qvel_index[on_joint]
        passive[1, on_joint] += model.dof_damping[dofs] / sharers[on_joint]
        joints = linearise_along(model, lambda data: actuators.arms_in(data) * used, passive)
        is_velocity = actuators.are(Kind.VELOCITY)
        # Slow enough to be stable with one command per period, and behind a filter.
        decay = min(_FASTEST_DECAY, 0.4 / (period + options.delay))
        decay = decay / np.maximum(1.0, decay * actuators.time_constant)
        if options.safe_gains is not None:
            gains = pair_per_control("safe_gains", options.safe_gains, model.nu) / sharers
        elif law.tracks is not None:
            gains = law.tracks
        else:
            in_poses = joints.mobility.diagonal(axis1=1, axis2=2)
            mobility = in_poses.max(axis=0)
            if model.neq:  # random poses break a linkage, and the initial one may be singular
                mobility = np.maximum(in_poses[0], mobility / 10)
            else:
                mobility[on_joint] = model.dof_invweight0[dofs]
            kd = decay * (mobility > 1e-9) / (np.maximum(1e-9, mobility) * sharers)
            gains = np.array([decay / 4 * (kd + actuators.damping), kd])  # critically damped
        # A velocity servo damps by itself, and a stiff drive would ring with more.
        slowed = [decay / 4 * actuators.damping, np.zeros(model.nu)]
        gains = np.where(is_velocity, slowed, gains)
        self._asked = gains * np.outer([options.safe == "hold", 1], is_used)
        self._gains = self._asked
        self._inertia = joints.inertia
        self._longest, _ = longest_lag(joints, self._asked)
        own = passive * is_velocity
        self._own_lags = lags_of_unit_masses(self._asked / joints.inertia, own / joints.inertia)
        self._rate = None if law.rate is None else np.minimum(law.rate, mujoco.mjMAXVAL)
        self._is_velocity = is_velocity

    def allow_for(self, lag: Lag) -> bool:
        """Lower the gains until they are stable with `lag`, and return whether that was needed."""
        if lag.total <= self._longest:
            self._gains = self._asked
            return False
        share = np.minimum(1.0, _LAG_SHARE * self._own_lags / lag.total)
        self._gains = self._asked * [share**2, share]
        return True

    def force(self, error: np.ndarray, speed: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Return the PD law's force, [nu]. `gain` is the force per unit of control.

        Under a rate limit, the force is no more than can be undone in time.
        """
        kp, kd = self._gains
        pull = kp * error
        if self._rate is None:
            return pull - kd * speed
        jerk = self._rate * np.abs(gain) / self._inertia
        force = _clip(pull, 0.5 * kd * np.cbrt(jerk * error**2)) - kd * speed
        surplus = np.abs(force) / np.maximum(kd, 1e-9)  # the speed error that this force stands for
        force = _clip(force, self._inertia * np.sqrt(jerk * surplus))
        # A velocity servo gets a speed from which it can brake within the error.
        most = np.abs(gain) * np.sqrt(self._rate * np.abs(error))
        return np.where(self._is_velocity, _clip(pull, most), force)


def _sharers(arms: np.ndarray) -> np.ndarray:
    """Return how many actuators push along the same line as each, itself included, [nu]."""
    directions = arms / np.linalg.norm(arms, axis=1, keepdims=True).clip(1e-12)
    return np.asarray((np.abs(directions @ directions.T) > 1 - 1e-6).sum(axis=1).clip(1))


def _clip(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, -limits), limits)
