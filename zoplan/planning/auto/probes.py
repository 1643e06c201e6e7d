"""A few rollouts on MuJoCo, which tell how quick a robot is and how coarse a step it bears."""

import copy
import math

import mujoco
import numpy as np

from zoplan.actuation.control_space import control_space
from zoplan.actuation.static_controls import carrying_controls
from zoplan.physics.model.state import StatePacker, initial_data
from zoplan.physics.quiet import quiet_mujoco

_TRIALS = 7
_CLEAR_MOVE = 0.1  # of the robot's size
_MOST_STEPS = 600  # of one rollout, so that a very fine timestep takes no longer


class Probe:
    """A model at its first keyframe or reference pose. All its draws are seeded."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model, self.space, self.data = model, control_space(model), initial_data(model)
        self.data.ctrl = rest = carrying_controls(model, StatePacker(model).pack(self.data))
        with quiet_mujoco():
            mujoco.mj_forward(model, self.data)
        self._rest, self.size = self.space.normalise(rest), _size(model, self.data)

    def controls(self, pushes: np.ndarray) -> np.ndarray:
        """Those that differ from the ones at rest by these normalised amounts, [..., nu]."""
        return self.space.controls(self._rest + pushes)

    def response_time(self, strength: np.ndarray, longest: float) -> float:
        """How long steady pushes of about this `strength` take to move it clearly."""
        random, timestep = np.random.default_rng(0), self.model.opt.timestep
        shape, substeps = (_TRIALS, 1, self.model.nu), max(1, round(0.01 / timestep))
        pushes = strength * random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
        steps = max(1, min(math.ceil(longest / timestep), _MOST_STEPS) // substeps)
        alone, *pushed = (
            self._path(self.model, np.tile(push, (steps, 1)), substeps)
            for push in (np.zeros(shape[1:]), *pushes)
        )
        moves = np.linalg.norm(np.array(pushed) - alone, axis=3).max(axis=2)
        has_moved = np.median(np.nan_to_num(moves, nan=np.inf), axis=0) > _CLEAR_MOVE * self.size
        return (1 + has_moved.argmax()) * substeps * timestep if has_moved.any() else longest

    def errors_at(
        self, timesteps: list[float], strength: np.ndarray, seconds: float
    ) -> list[float]:
        """For each, how far rollouts stray from the model's own, as a share of their motion.

        Each timestep must divide `seconds`, for which each of four controls is held.
        """
        random, coarse = np.random.default_rng(0), copy.copy(self.model)
        pushes = strength * random.normal(size=(_TRIALS, 4, self.model.nu))

        def paths(timestep: float) -> np.ndarray:
            substeps = max(1, round(seconds / timestep))
            coarse.opt.timestep = seconds / substeps
            return np.array([self._path(coarse, each, substeps) for each in pushes])

        fine = paths(max(self.model.opt.timestep, 4 * seconds / _MOST_STEPS))
        motion = np.abs(fine - self.data.xipos).max(axis=(1, 2, 3)) + 1e-3 * self.size
        strays = (np.abs(paths(timestep) - fine).max(axis=(1, 2, 3)) for timestep in timesteps)
        return [float(np.mean(stray / motion)) for stray in strays]

    def _path(self, model: mujoco.MjModel, pushes: np.ndarray, substeps: int) -> np.ndarray:
        """The bodies' centres [T, nbody, 3] after each push [T, nu], or NaN if it diverged."""
        data, found = copy.copy(self.data), np.full((len(pushes), model.nbody, 3), np.nan)
        with quiet_mujoco():
            for step, data.ctrl in enumerate(self.controls(pushes)):
                mujoco.mj_step(model, data, substeps)
                if data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number:
                    break
                mujoco.mj_kinematics(model, data)
                found[step] = data.xipos
        return found


def _size(model: mujoco.MjModel, data: mujoco.MjData) -> float:
    """The diameter of the largest tree of moving bodies, with its geoms."""
    sizes = []
    for root in np.unique(model.body_rootid[model.dof_bodyid]):
        bodies = (model.body_rootid == root) & (model.body_weldid > 0)
        geoms = bodies[model.geom_bodyid]
        points = np.vstack([data.xpos[bodies], data.xipos[bodies], data.geom_xpos[geoms]])
        radii = np.concatenate([np.zeros(2 * bodies.sum()), model.geom_rbound[geoms]])
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        sizes.append((apart + radii + radii[:, None]).max())
    return float(max(sizes, default=0.0)) or 1.0
