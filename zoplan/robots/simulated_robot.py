"""A model in MuJoCo that stands in for a robot and its driver."""

import math
import time
from collections import deque
from collections.abc import Callable

import mujoco
import numpy as np

from zoplan.errors import check_flag, check_number
from zoplan.physics.model.state import State


class SimulatedRobot:
    """Stands in for a driver. It acts after a delay, keeps its last command, and wraps its angles.

    It starts in the model's first keyframe, and its brakes are on until the first command acts.
    From then on it moves whether or not a command comes, as a real robot does.

    Args:
        delay: Seconds from a command until it acts.
        adds_gravity: Whether the driven joints carry the robot's weight unasked.
        clock: Returns the present time in seconds.

    Attributes:
        data: The `mujoco.MjData` as of the last `read`.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        delay: float = 0.0,
        adds_gravity: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        check_number("delay", delay, 0, ends="[)")
        check_flag("adds_gravity", adds_gravity)
        self._model = model
        self._delay = delay
        self._clock = clock
        self.data = mujoco.MjData(model)
        self._at_rest = mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, self.data, 0)
        self.data.time = clock()
        self._is_braked = True
        self._on_the_way = deque[tuple[float, np.ndarray]]()
        is_hinge = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value
        self._endless = model.jnt_qposadr[is_hinge & (model.jnt_limited == 0)]
        self._carried = _driven_dofs(model) if adds_gravity else np.zeros(0, int)

    def read(self) -> State:
        """Simulate up to the present, and return the measurement with the time of its taking."""
        data = self.data
        dt = self._model.opt.timestep
        for _ in range(int((self._clock() - data.time) / dt + 0.01)):
            while self._on_the_way and self._on_the_way[0][0] <= data.time + dt / 2:
                data.ctrl = self._on_the_way.popleft()[1]
                self._is_braked = False
            if self._is_braked:
                data.time += dt
                continue
            if self._carried.size:
                data.qfrc_applied[self._carried] = self._weight()[self._carried]
            mujoco.mj_step(self._model, data)
        qpos = data.qpos.copy()
        qpos[self._endless] = (qpos[self._endless] + math.pi) % math.tau - math.pi
        return State(time=data.time, qpos=qpos, qvel=data.qvel.copy())

    def write(self, ctrl: np.ndarray) -> None:
        """Send a command, with one value for each of the model's controls."""
        command = np.array(ctrl, float)
        if command.shape != (self._model.nu,) or not np.isfinite(command).all():
            raise ValueError(f"A command must be {self._model.nu} finite numbers, not {ctrl!r}.")
        self._on_the_way.append((self._clock() + self._delay, command))

    def _weight(self) -> np.ndarray:
        """Return the joint forces that carry the weight which the model's `gravcomp` leaves."""
        model = self._model
        still = self._at_rest
        still.qpos = self.data.qpos
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_fwdVelocity):
            stage(model, still)
        return still.qfrc_bias - still.qfrc_gravcomp


def _driven_dofs(model: mujoco.MjModel) -> np.ndarray:
    """Return the dofs of the hinges and slides on which an actuator acts directly."""
    on_joints = (mujoco.mjtTrn.mjTRN_JOINT.value, mujoco.mjtTrn.mjTRN_JOINTINPARENT.value)
    joints = model.actuator_trnid[np.isin(model.actuator_trntype, on_joints), 0]
    scalar = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_SLIDE.value)
    return model.jnt_dofadr[joints[np.isin(model.jnt_type[joints], scalar)]]
