"""Which states the controller believes."""

import mujoco
import numpy as np

from zoplan.physics.model.state import State, StatePacker
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.loop.encoders import Unwrapper
from zoplan.realtime.options import Options
from zoplan.realtime.shared_state import Observed, SharedState

_LEAST_QUATERNION = 0.5  # of its length. An odometry message that nobody filled in has zero


class StateFilter:
    """The work of `Controller.observe`."""

    def __init__(
        self, model: mujoco.MjModel, options: Options, shared: SharedState, log: BackgroundLog
    ) -> None:
        self._packer, self._timeout = StatePacker(model), options.state_timeout
        self._shared, self._log = shared, log
        turning = model.jnt_type <= mujoco.mjtJoint.mjJNT_BALL.value
        is_free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE.value
        self._quaternions = (model.jnt_qposadr + 3 * is_free)[turning, None] + np.arange(4)
        self._unwrapper = Unwrapper(model, options.state_timeout)
        self.rejected = 0

    def observe(self, state: State | mujoco.MjData) -> bool:
        """Whether the state is accepted."""
        shared, parts, flat = self._shared, self._packer.slices, self._packer.flatten(state)
        joints = Measured(flat.item(0), flat[parts["qpos"]], flat[parts["qvel"]])
        if fault := self._fault(joints, flat):
            self.rejected += 1
            self._log.note("state", f"Rejected a state: {fault}. So far: {self.rejected}.")
            return False
        last, epoch = shared.observed, shared.epoch
        self._unwrapper.unwrap(joints, last.joints if last and last.epoch == epoch else None)
        shared.observed = Observed(epoch, joints, flat, state.act is not None, flat[parts["ctrl"]])
        if joints.time >= shared.wake_at and shared.bell.empty():
            shared.bell.put(None)
        if shared.recorder is not None:
            shared.recorder.state(flat)
        return True

    def _fault(self, joints: Measured, flat: np.ndarray) -> str | None:
        if not np.abs(flat[1:]).max() < mujoco.mjMAXVAL or not abs(joints.time) < np.inf:
            return "it holds NaN, infinity or a huge number"
        turns = self._quaternions
        if turns.size and np.square(joints.qpos[turns]).sum(axis=1).min() < _LEAST_QUATERNION**2:
            return "its quaternion is far from unit length"
        last, now = self._shared.observed, self._shared.time
        if last is None or joints.time >= last.joints.time or last.epoch != self._shared.epoch:
            return None
        # One stamp from the far future must not lock out all the true ones.
        if now is not None and last.joints.time > now + self._timeout:
            return None
        return f"it is {last.joints.time - joints.time:.3g} s older than the one before"
