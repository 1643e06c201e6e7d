"""Measures how far a plan's motion at a coarse timestep parts from that at the model's own.

Any two simulations of a legged robot or a hand drift apart in the end. So they are compared in
short windows, and both begin each window in the same state. The windows overlap by half, so that
each impact lies early in one of them.

The work is done by generators that yield the number of MuJoCo steps after each control. Their
caller can thus spread it over several ticks.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.estimation.force_residual import has_diverged
from zoplan.physics.model.copies import WorkingCopy
from zoplan.physics.model.mocap import step_along
from zoplan.physics.model.state import FULL_STATE
from zoplan.planning.plan import NominalTrajectory

_HALF_WINDOW = 0.1  # seconds
# This distance is added to the motion, so that the jitter of a resting body is no error.
_NEGLIGIBLE_METRES = 0.02
_NEGLIGIBLE_SHARE = 0.1  # of the scene's extent, which counts instead where that is less
_CHAOS_FACTOR = 2  # an error is reduced by this many times that of half the model's own timestep


class _Run(NamedTuple):
    """The bodies' poses [T + 1, nbody, 12] in a window, and the flat state at its middle.

    A pose is scaled so that the square of a change is the body's mass times the mean square of the
    distances that its points have moved.
    """

    poses: np.ndarray
    middle: np.ndarray


class PlanReplay:
    """Replays one plan on a private copy of its model, with any number of steps to a control."""

    def __init__(self, nominal: NominalTrajectory, copy: WorkingCopy) -> None:
        self._model = model = copy.model
        self._data = copy.data
        self._start = nominal.start
        self._dt = nominal.dt
        self._values = nominal.values(nominal.decoder.steps)
        self._mocap = nominal.mocap
        self._half = max(1, round(_HALF_WINDOW / nominal.dt))
        self._negligible = min(_NEGLIGIBLE_METRES, _NEGLIGIBLE_SHARE * model.stat.extent)
        inertia = model.body_inertia
        second_moments = np.maximum(inertia.sum(axis=1, keepdims=True) / 2 - inertia, 0)
        self._scales = np.sqrt(
            np.hstack([model.body_mass[:, None].repeat(3, axis=1), np.tile(second_moments, 3)])
        )
        self._trees = model.body_treeid + 1  # all that is fixed or mocap becomes tree 0
        self._tree_masses = np.bincount(self._trees, model.body_mass).clip(min=mujoco.mjMINVAL)

    def error(self, substeps: int, finest: int, enough: float) -> Generator[int, None, float]:
        """Return the worst error of a tree of bodies in any window, as a share of its motion there.

        The plan with `substeps` steps to a control is compared with that with `finest`. The search
        ends at the first error above `enough`. It is infinite if only the coarse run diverges.
        """
        state = self._start
        worst = 0.0
        for first in range(0, max(1, len(self._values) - self._half), self._half):
            fine = yield from self._run(state, first, finest)
            if fine is None:  # a finer timestep would not help
                break
            coarse = yield from self._run(state, first, substeps)
            if coarse is None:
                return math.inf
            errors = self._relative_errors(coarse.poses, fine.poses)
            if errors.max() > enough:
                # Where any change of timestep changes the outcome, this one is not to blame.
                finer = yield from self._run(state, first, 2 * finest)
                if finer is not None:
                    errors -= _CHAOS_FACTOR * self._relative_errors(finer.poses, fine.poses)
            worst = max(worst, float(errors.max()))
            if worst > enough:
                break
            state = coarse.middle
        return worst

    def _run(
        self, state: np.ndarray, first: int, substeps: int
    ) -> Generator[int, None, _Run | None]:
        """Simulate the window that begins with the control `first`. Return None if it diverges."""
        model = self._model
        data = self._data
        values = self._values[first : first + 2 * self._half]
        model.opt.timestep = self._dt / substeps
        mujoco.mj_resetData(model, data)
        mujoco.mj_setState(model, data, state, FULL_STATE)
        path = self._path(first, len(values), substeps)
        poses = np.empty((len(values) + 1, model.nbody, 12))
        middle = state.copy()
        self._read_poses(poses[0])
        for done, data.ctrl in enumerate(values, 1):
            try:
                path = step_along(path, mujoco.mj_step, model, data, substeps)
            except mujoco.FatalError:
                return None
            self._read_poses(poses[done])
            if done == self._half:
                mujoco.mj_getState(model, data, middle, FULL_STATE)
            yield substeps
        if has_diverged(data) or not np.abs(poses).max() < mujoco.mjMAXVAL:
            return None
        return _Run(poses * self._scales, middle)

    def _read_poses(self, poses: np.ndarray) -> None:
        mujoco.mj_kinematics(self._model, self._data)
        poses[:, :3] = self._data.xipos
        poses[:, 3:] = self._data.ximat

    def _path(self, first: int, count: int, substeps: int) -> np.ndarray | None:
        """Return the mocap path for `count` controls, interpolated from that of the plan."""
        path = self._mocap
        if path is None:
            return None
        rows = (
            (first + np.arange(count * substeps + 1) / substeps)
            * (len(path) - 1)
            / len(self._values)
        )
        before = np.minimum(rows.astype(int), len(path) - 2)
        ends = path[before + 1]
        quats = slice(3 * self._model.nmocap, None)
        # A quaternion and its negative are the same rotation, but nothing lies between them.
        products = (path[before, quats] * ends[:, quats]).reshape(len(rows), -1, 4).sum(axis=2)
        ends[:, quats] *= np.copysign(1, products).repeat(4, axis=1)
        return path[before] + (rows - before)[:, None] * (ends - path[before])

    def _relative_errors(self, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """Return how far apart each tree ends in two runs, as a share of its longer path."""
        errors = self._distances(coarse[-1:] - fine[-1:])
        motions = np.maximum(*(self._distances(np.diff(run, axis=0)) for run in (coarse, fine)))
        return errors / (motions + self._negligible)

    def _distances(self, changes: np.ndarray) -> np.ndarray:
        """Return how far the mass of each tree moves through changes of poses [T, nbody, 12]."""
        squares = [np.bincount(self._trees, row) for row in np.square(changes).sum(axis=2)]
        return np.sqrt(squares / self._tree_masses).sum(axis=0)
