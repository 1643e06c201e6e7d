"""Continuous angles from encoders that wrap, at ±pi or at 0 and 2 pi."""

import math

import mujoco
import numpy as np

from zoplan.realtime.laws.tracking import Measured

_TURN = 2 * math.pi
# An encoder that wraps reads no less and no more than these.
_LOWEST = -math.pi - 0.01
_HIGHEST = _TURN + 0.01


class Unwrapper:
    """Adds whole turns to the angles of hinges, unless their encoders count turns themselves."""

    def __init__(self, model: mujoco.MjModel, longest_guess: float) -> None:
        hinges = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value
        limited = model.jnt_limited.astype(bool)
        endless = hinges & ~limited
        self._endless = model.jnt_qposadr[endless]
        self._dofs = model.jnt_dofadr[endless]
        self._may_wrap = np.ones(len(self._endless), bool)
        short = hinges & limited & (np.ptp(model.jnt_range, 1) < _TURN)
        self._short = model.jnt_qposadr[short]
        self._middles = model.jnt_range[short].mean(axis=1)
        self._longest_guess = longest_guess

    def unwrap(self, joints: Measured, last: Measured | None) -> None:
        """Unwrap the angles in place. `last` is the same episode's previous, unwrapped state."""
        qpos = joints.qpos
        if self._short.size:  # with less than a turn of range, one reading means one angle
            off = self._middles - qpos[self._short]
            if np.abs(off).max() > math.pi:
                qpos[self._short] += _TURN * np.rint(off / _TURN) * _in_window(qpos[self._short])
        if self._endless.size:
            read = qpos[self._endless]
            self._may_wrap = (self._may_wrap | (last is None)) & _in_window(read)
            if last is not None:
                passed = min(abs(joints.time - last.time), self._longest_guess)
                moved = (last.qvel + joints.qvel)[self._dofs] * (passed / 2)
                turns = np.rint((last.qpos[self._endless] + moved - read) / _TURN)
                qpos[self._endless] = read + _TURN * turns * self._may_wrap


def _in_window(angles: np.ndarray) -> np.ndarray:
    return (angles >= _LOWEST) & (angles <= _HIGHEST)
