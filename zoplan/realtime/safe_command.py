"""The command for when there is no plan to trust."""

import mujoco
import numpy as np

from zoplan.physics.state import initial_data
from zoplan.planning.control_space import RestingControls
from zoplan.realtime.options import Options, pair_per_control
from zoplan.realtime.tracking import Measured, TrackingLaw

_FASTEST_DECAY = 40.0  # per second


class SafeCommand:
    """Holds, damps or lets go. Only the thread that asks for commands may use it."""

    def __init__(self, law: TrackingLaw, options: Options, period: float) -> None:
        self.law, self._way, model = law, options.safe, law.plant
        self._resting, self._data = RestingControls(model), initial_data(model)
        self._unseen = self._resting(self._data.qpos)
        self._per_force = law.drives.ctrl_per_force * law.drives.is_motor
        self._held: tuple[np.ndarray, np.ndarray] | None = None
        if options.safe_gains is not None:
            self._gains = pair_per_control("safe_gains", options.safe_gains, model.nu)
        elif law.tracks is not None:
            self._gains = law.tracks
        else:
            # Critically damped, and slow enough to be stable with one command per period.
            decay = min(_FASTEST_DECAY, 0.4 / (period + options.delay))
            inertia = 1 / np.maximum(1e-9, model.dof_invweight0[law.drives.qvel_index])
            self._gains = np.outer([decay**2 / 4, decay], inertia)

    def release(self) -> None:
        """Forget the pose that was held."""
        self._held = None

    def ctrl(self, state: Measured | None, is_fresh: bool) -> np.ndarray:
        """[nu]. Nothing is fed back from a state that is not fresh: that would push on and on."""
        if state is None:
            return self._unseen
        drives, (kp, kd) = self.law.drives, self._gains
        weight = None if self._way == "zero" else self.law.weight(state.qpos)
        force = -kd * state.qvel[drives.qvel_index]
        if self._way == "hold":
            if self._held is None:
                carried = self._weight(state.qpos) if weight is None else 0.0
                self._held = (state.qpos[drives.qpos_index], self._resting(state.qpos) + carried)
            pose, ctrl = self._held
            force += kp * (pose - state.qpos[drives.qpos_index])
        else:
            ctrl = self._resting(state.qpos)
        if is_fresh and self._way != "zero":
            ctrl = ctrl + force * self._per_force
        return ctrl if weight is None else ctrl + weight

    def _weight(self, qpos: np.ndarray) -> np.ndarray:
        """The motors' controls against gravity, by MuJoCo."""
        model, data = self.law.plant, self._data
        data.qpos, data.qvel = qpos, 0
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_fwdVelocity):
            stage(model, data)
        return (data.qfrc_bias - data.qfrc_gravcomp)[self.law.drives.qvel_index] * self._per_force
