"""The force that a model lacks between two measured states."""

import copy
from collections.abc import Callable

import mujoco
import numpy as np

from zoplan.actuation.static_controls import moment_arms
from zoplan.physics.model.state import FULL_STATE, state_slices

# The controls: held, or a function of the physics step's number and of the state before it.
Drive = np.ndarray | Callable[[int, mujoco.MjData], np.ndarray]
_JUMP = 0.05  # metres or radians that no velocity accounts for
_DIVERGED = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{n}")) for n in ("QPOS", "QVEL", "QACC")]


class Replay:
    """Steps a copy of the model at its own time step, which may be finer than the planner's.

    Attributes:
        watched: The degrees of freedom [nv] on which a force may be estimated.
        inertia: Of each, [nv].
    """

    def __init__(self, source: mujoco.MjModel) -> None:
        self.source, self.parts = source, state_slices(source)
        self._model = model = copy.copy(source)
        self._data = data = mujoco.MjData(model)
        mujoco.mj_fwdPosition(model, data)
        self.watched, self.inertia = _watched(model, moment_arms(model, data)), model.dof_M0
        servos = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
        self._servos = model.actuator_outadr[servos]
        self._kp, self._kv = np.maximum(0, -model.actuator_biasprm[servos, 1:3].T)
        self._springs, self._dampers = model.jnt_stiffness[model.dof_jntid], model.dof_damping
        self._scene = [self.parts[n] for n in self.parts if n.startswith(("mocap", "eq_"))]

    def delays(self, seconds: float) -> np.ndarray:
        """When each physics step of that much time begins."""
        steps = max(1, round(seconds / self.source.opt.timestep))
        return np.arange(steps) * (seconds / steps)

    def lacking(
        self, before: np.ndarray, after: np.ndarray, drive: Drive, force: np.ndarray, steps: int
    ) -> np.ndarray | None:
        """What would be needed besides `force`, [nv], or None if the state has jumped.

        It is NaN where a force is hidden.
        """
        model, data, seconds = self._model, self._data, after[0] - before[0]
        model.opt.timestep = seconds / steps
        mujoco.mj_setState(model, data, before, FULL_STATE)
        data.qfrc_applied += force
        # A weld to something that was moved in between pulls in an unknown way.
        is_moved = model.neq and any((before[part] != after[part]).any() for part in self._scene)
        hidden, seen = ~self.watched, 0
        if isinstance(drive, np.ndarray):
            data.ctrl = drive
        for step in range(steps):
            if callable(drive):
                data.ctrl = drive(step, data)
            mujoco.mj_step(model, data)
            if data.nefc != seen:
                seen = data.nefc
                hidden |= self._constrained(0 if is_moved else data.ne + data.nf)
                if hidden.all():
                    return np.full(model.nv, np.nan)
        slip, lacking = np.empty(model.nv), np.empty(model.nv)
        mujoco.mj_differentiatePos(model, slip, 1.0, data.qpos, after[self.parts["qpos"]])
        gained = after[self.parts["qvel"]] - data.qvel
        warnings = data.warning.number
        if warnings[_DIVERGED].any() or (np.abs(slip) - seconds * np.abs(gained)).max() > _JUMP:
            warnings[:] = 0
            return None
        # The impulse went into momentum, or was taken up by dampers, springs and servos.
        mujoco.mj_mulM(model, data, lacking, gained)
        lacking += (self._dampers + seconds / 2 * self._springs) * slip
        if self._servos.size:
            arms = moment_arms(model, data)[self._servos]
            lacking += (self._kv + seconds / 2 * self._kp) * (arms @ slip) @ arms
        lacking[hidden] = np.nan
        return lacking / seconds

    def _constrained(self, first: int) -> np.ndarray:
        """The degrees of freedom [nv] that the constraints from that row on act upon."""
        model, data = self._model, self._data
        # Uneven weights, so that opposite rows do not cancel.
        weights, forces = np.sqrt(np.arange(2.0, data.nefc + 2)), np.zeros(model.nv)
        weights[:first] = 0
        mujoco.mj_mulJacTVec(model, data, forces, weights)
        return np.abs(forces) > 1e-9


def _watched(model: mujoco.MjModel, moments: np.ndarray) -> np.ndarray:
    """Those of robots, but for ones on legs or wheels.

    If such a robot is measured a little above the ground, the ground's force seems to be lacking.
    """
    driven, trees = np.abs(moments).sum(axis=0) > 1e-9, model.dof_treeid
    watched = np.isin(trees, trees[driven])
    if not (model.opt.density > 100 or model.opt.viscosity > 1e-4):  # else it may swim
        is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
        watched &= ~np.isin(trees, trees[is_free]) | np.isin(trees, trees[is_free & driven])
    return watched
