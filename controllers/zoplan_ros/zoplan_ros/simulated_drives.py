"""A model in MuJoCo that takes commands as real drives do."""

from collections import deque

import mujoco
import numpy as np


def force_driven_dofs(model: mujoco.MjModel) -> list[int]:
    """Return the dofs of the hinges and slides whose drives can add a force to their command."""
    joints = (mujoco.mjtJoint.mjJNT_HINGE, mujoco.mjtJoint.mjJNT_SLIDE)
    transmissions = (mujoco.mjtTrn.mjTRN_JOINT, mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    lags = (mujoco.mjtDyn.mjDYN_NONE, mujoco.mjtDyn.mjDYN_FILTER, mujoco.mjtDyn.mjDYN_FILTEREXACT)
    dofs = []
    for actuator in range(model.nactuator):
        if int(model.actuator_trntype[actuator]) not in transmissions:
            continue
        joint = model.joint(model.actuator_trnid[actuator, 0])
        gear = model.actuator_gear[model.actuator_outadr[actuator], 0]
        is_linear = int(model.actuator_gaintype[actuator]) == mujoco.mjtGain.mjGAIN_FIXED
        is_direct = int(model.actuator_dyntype[actuator]) in lags
        has_force = gear * model.actuator_gainprm[actuator, 0] != 0
        if int(joint.type[0]) in joints and is_linear and is_direct and has_force:
            dofs.append(int(joint.dofadr[0]))
    return dofs


class SimulatedDrives:
    """A command acts from `delay` after its arrival. The brakes are on until the first one acts."""

    def __init__(self, model: mujoco.MjModel, delay: float, adds_gravity: bool) -> None:
        self._model = model
        self._delay = delay
        self._is_braked = True
        self.data = mujoco.MjData(model)
        self._at_rest = mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, self.data, 0)
        self._coming = deque[tuple[float, np.ndarray]]()
        self._carried = force_driven_dofs(model) if adds_gravity else []

    def send(self, ctrl: np.ndarray, time: float) -> None:
        """Queue a command that arrives at `time`."""
        self._coming.append((time + self._delay, ctrl))

    def skip_to(self, time: float) -> None:
        """Set the clock without moving the robot."""
        latest = time + self._delay
        self._coming = deque((min(due, latest), ctrl) for due, ctrl in self._coming)
        self.data.time = time

    def advance_to(self, time: float) -> None:
        """Simulate up to `time`, in whole steps."""
        model = self._model
        data = self.data
        step = self._model.opt.timestep
        for _ in range(int((time - data.time) / step + 1e-3)):
            while self._coming and self._coming[0][0] <= data.time + step / 2:
                data.ctrl = self._coming.popleft()[1]
                self._is_braked = False
            if self._is_braked:
                data.time += step
                continue
            if self._carried:
                data.qfrc_applied[self._carried] = self._weight()[self._carried]
            mujoco.mj_step(model, data)

    def _weight(self) -> np.ndarray:
        """Return the joint forces that carry the weight which the model's `gravcomp` leaves."""
        model = self._model
        still = self._at_rest
        still.qpos = self.data.qpos
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_comVel, mujoco.mj_passive):
            stage(model, still)
        mujoco.mj_rne(model, still, 0, still.qfrc_bias)
        return still.qfrc_bias - still.qfrc_gravcomp
