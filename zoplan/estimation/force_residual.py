"""The force residual: what a model lacks to explain the motion between two measured states."""

from collections.abc import Callable

import mujoco
import numpy as np

from zoplan.actuation.static_controls import moment_arms
from zoplan.physics.model.copies import WorkingCopy
from zoplan.physics.model.state import FULL_STATE, state_slices

# The controls: held, or a function of the physics step's number and of the state before it.
Drive = np.ndarray | Callable[[int, mujoco.MjData], np.ndarray]
_JUMP = 0.05  # metres or radians that no velocity accounts for
_DIVERGED = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{n}")) for n in ("QPOS", "QVEL", "QACC")]


def has_diverged(data: mujoco.MjData) -> bool:
    """Return whether MuJoCo has met a huge or undefined value since the warnings were cleared."""
    return bool(data.warning.number[_DIVERGED].any())


class Replay:
    """Steps a copy of the model at its own time step, which may be finer than the planner's.

    Attributes:
        parts: Where each component lies in a flat state.
        estimated: A mask of the degrees of freedom [nv] on which a force may be estimated.
        inertia: The inertia of each degree of freedom, [nv].
    """

    def __init__(self, source: mujoco.MjModel) -> None:
        self._copy = WorkingCopy(source)
        self._read_model()

    def adopt(self, source: mujoco.MjModel) -> None:
        """Take the values of an edited model."""
        self._copy.overwrite(source)
        mujoco.mj_resetData(self._copy.model, self._copy.data)
        self._read_model()

    def _read_model(self) -> None:
        model = self._model = self._copy.model
        data = self._data = self._copy.data
        self._timestep = model.opt.timestep
        self.parts = state_slices(model)
        mujoco.mj_fwdPosition(model, data)
        self.estimated = _estimated_dofs(model, moment_arms(model, data))
        self.inertia = model.dof_M0
        servos = model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE.value
        self._servos = model.actuator_outadr[servos]
        self._kp, self._kv = np.maximum(0, -model.actuator_biasprm[servos, 1:3].T)
        self._springs = model.jnt_stiffness[model.dof_jntid]
        self._dampers = model.dof_damping
        self._scene = [self.parts[n] for n in self.parts if n.startswith(("mocap", "eq_"))]

    def delays(self, seconds: float) -> np.ndarray:
        """Return when each physics step within that much time begins."""
        steps = max(1, round(seconds / self._timestep))
        return np.arange(steps) * (seconds / steps)

    def force_residual(
        self, before: np.ndarray, after: np.ndarray, drive: Drive, force: np.ndarray, steps: int
    ) -> np.ndarray | None:
        """Return the force [nv] that is needed besides `force` to get from one state to the next.

        It is NaN where a constraint hides it, and None if the state has jumped.
        """
        model = self._model
        data = self._data
        seconds = after[0] - before[0]
        model.opt.timestep = seconds / steps
        mujoco.mj_setState(model, data, before, FULL_STATE)
        data.qfrc_applied += force
        # A weld to something that was moved in between pulls in an unknown way.
        is_moved = model.neq and any((before[part] != after[part]).any() for part in self._scene)
        hidden = ~self.estimated
        constraints = 0
        if isinstance(drive, np.ndarray):
            data.ctrl = drive
        for step in range(steps):
            if callable(drive):
                data.ctrl = drive(step, data)
            mujoco.mj_step(model, data)
            if data.nefc != constraints:
                constraints = data.nefc
                hidden |= self._constrained(0 if is_moved else data.ne + data.nf)
                if hidden.all():
                    return np.full(model.nv, np.nan)
        position_error = np.empty(model.nv)
        mujoco.mj_differentiatePos(model, position_error, 1.0, data.qpos, after[self.parts["qpos"]])
        speed_error = after[self.parts["qvel"]] - data.qvel
        jump = (np.abs(position_error) - seconds * np.abs(speed_error)).max()
        if has_diverged(data) or jump > _JUMP:
            data.warning.number[:] = 0
            return None
        # The impulse went into momentum, or was taken up by dampers, springs and servos.
        impulse = np.empty(model.nv)
        mujoco.mj_mulM(model, data, impulse, speed_error)
        impulse += (self._dampers + seconds / 2 * self._springs) * position_error
        if self._servos.size:
            arms = moment_arms(model, data)[self._servos]
            impulse += (self._kv + seconds / 2 * self._kp) * (arms @ position_error) @ arms
        impulse[hidden] = np.nan
        return impulse / seconds

    def _constrained(self, first: int) -> np.ndarray:
        """Return a mask of the degrees of freedom [nv] that constraints from that row on act on."""
        weights = np.sqrt(np.arange(2.0, self._data.nefc + 2))  # opposite rows must not cancel
        weights[:first] = 0
        forces = np.zeros(self._model.nv)
        mujoco.mj_mulJacTVec(self._model, self._data, forces, weights)
        return np.abs(forces) > 1e-9


def _estimated_dofs(model: mujoco.MjModel, moments: np.ndarray) -> np.ndarray:
    """Return a mask of the degrees of freedom of actuated trees, without robots on legs or wheels.

    If such a robot is measured a little above the ground, the ground's force seems to be missing.
    """
    driven = np.abs(moments).sum(axis=0) > 1e-9
    trees = model.dof_treeid
    estimated = np.isin(trees, trees[driven])
    if not (model.opt.density > 100 or model.opt.viscosity > 1e-4):  # else it may swim
        is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
        estimated &= ~np.isin(trees, trees[is_free]) | np.isin(trees, trees[is_free & driven])
    return estimated
