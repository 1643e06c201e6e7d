"""A model in MuJoCo that takes commands as real drives do."""

from collections import deque

import mujoco
import numpy as np

from zoplan.actuation.joint_drives import find_drives


class SimulatedDrives:
    """A command acts after `delay`, and until the next does. Before the first, brakes are on."""

    def __init__(self, model: mujoco.MjModel, delay: float, adds_gravity: bool) -> None:
        self._model, self._delay, self._is_braked = model, delay, True
        self.data, self._at_rest = mujoco.MjData(model), mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, self.data, 0)
        self._coming = deque[tuple[float, np.ndarray]]()
        drives = find_drives(model)
        self._carried = drives.qvel_index[(drives.ctrl_per_force != 0) & adds_gravity]

    def send(self, ctrl: np.ndarray, time: float) -> None:
        """A command that arrives at `time`."""
        self._coming.append((time + self._delay, ctrl))

    def skip_to(self, time: float) -> None:
        """Set the clock, with no motion."""
        latest = time + self._delay
        self._coming = deque((min(due, latest), ctrl) for due, ctrl in self._coming)
        self.data.time = time

    def advance_to(self, time: float) -> None:
        """In whole steps."""
        model, data, step = self._model, self.data, self._model.opt.timestep
        for _ in range(int((time - data.time) / step + 1e-3)):
            while self._coming and self._coming[0][0] <= data.time + step / 2:
                data.ctrl, self._is_braked = self._coming.popleft()[1], False
            if self._is_braked:
                data.time += step
                continue
            if self._carried.size:
                data.qfrc_applied[self._carried] = self._weight()[self._carried]
            mujoco.mj_step(model, data)

    def _weight(self) -> np.ndarray:
        """The joint forces that carry what the model's own `gravcomp` does not."""
        model, still = self._model, self._at_rest
        still.qpos = self.data.qpos
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_comVel, mujoco.mj_passive):
            stage(model, still)
        mujoco.mj_rne(model, still, 0, still.qfrc_bias)
        return still.qfrc_bias - still.qfrc_gravcomp
