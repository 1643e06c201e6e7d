"""Which states the controller believes."""

import mujoco
import numpy as np

from zoplan.estimation.reading import Reading
from zoplan.physics.model.state import State
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.options import Options
from zoplan.realtime.shared_state import Observed, SharedState

_LEAST_QUATERNION = 0.5  # of its length. An odometry message that nobody filled in has zero


class StateGate:
    """Does the work of `Controller.observe`: checks a state, and passes it on if it is sound."""

    def __init__(
        self, model: mujoco.MjModel, options: Options, shared: SharedState, log: BackgroundLog
    ) -> None:
        self._timeout = options.state_timeout
        self._shared = shared
        self._log = log
        turning = model.jnt_type <= mujoco.mjtJoint.mjJNT_BALL.value
        is_free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE.value
        self._quaternions = (model.jnt_qposadr + 3 * is_free)[turning, None] + np.arange(4)
        self.rejected = 0

    def observe(self, state: State | mujoco.MjData) -> bool:
        """Return whether the state is accepted."""
        shared = self._shared
        packer, unwrapper = shared.state_format
        parts = packer.slices
        flat = packer.flatten(state)
        joints = Measured(flat.item(0), flat[parts["qpos"]], flat[parts["qvel"]])
        if fault := self._fault(joints, flat):
            self.rejected += 1
            self._log.note("state", f"Rejected a state: {fault}. So far: {self.rejected}.")
            return False
        last = shared.observed
        epoch = shared.epoch
        unwrapper.unwrap(joints, last.joints if last and last.epoch == epoch else None)
        missing: tuple[str, ...] = ("act",) if state.act is None and "act" in parts else ()
        if "history" in parts:  # the controller knows best which commands are on their way
            missing += ("history",)
        reading = Reading(flat, parts, missing)
        shared.observed = Observed(epoch, joints, reading, flat[parts.get("ctrl", slice(0))])
        if joints.time >= shared.wake_at and shared.wakeup.empty():
            shared.wakeup.put(None)
        if shared.recorder is not None:
            shared.recorder.state(flat)
        return True

    def _fault(self, joints: Measured, flat: np.ndarray) -> str | None:
        """Return why the state must be rejected, or None."""
        if not np.abs(flat[1:]).max() < mujoco.mjMAXVAL or not abs(joints.time) < np.inf:
            return "it holds NaN, infinity or a huge number"
        turns = self._quaternions
        if turns.size and np.square(joints.qpos[turns]).sum(axis=1).min() < _LEAST_QUATERNION**2:
            return "its quaternion is far from unit length"
        last = self._shared.observed
        now = self._shared.time
        if last is None or joints.time >= last.joints.time or last.epoch != self._shared.epoch:
            return None
        # One stamp from the far future must not lock out all the true ones.
        if now is not None and last.joints.time > now + self._timeout:
            return None
        return f"it is {last.joints.time - joints.time:.3g} s older than the one before"
