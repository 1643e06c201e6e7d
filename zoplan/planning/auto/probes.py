"""A few MuJoCo rollouts that measure a robot's response time and the error of coarse timesteps."""

import copy
import math

import mujoco
import numpy as np

from zoplan.actuation.control_space import control_space
from zoplan.actuation.static_controls import carrying_controls
from zoplan.physics.model.anatomy import robot_size
from zoplan.physics.model.delays import hold_command
from zoplan.physics.model.state import StatePacker, initial_data
from zoplan.physics.quiet import quiet_mujoco

_TRIALS = 7
_CLEAR_MOVE = 0.1  # a move counts once it exceeds this share of the robot's size
_MOST_STEPS = 600  # This caps one rollout, so that a very fine timestep takes no longer.


class Probe:
    """A model at its first keyframe or reference pose. All its random draws are seeded."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = model
        self.space = control_space(model)
        self.data = initial_data(model)
        rest = carrying_controls(model, StatePacker(model).pack(self.data))
        self.data.ctrl = rest
        hold_command(model, self.data.history, self.data.time, rest)
        with quiet_mujoco():
            mujoco.mj_forward(model, self.data)
        self._rest = self.space.normalise(rest)
        self.size = robot_size(model, self.data)

    def controls(self, pushes: np.ndarray) -> np.ndarray:
        """Return the controls at rest plus the normalised offsets `pushes`, [..., nu]."""
        return self.space.controls(self._rest + pushes)

    def response_time(self, strength: np.ndarray, longest: float) -> float:
        """Return the seconds that constant controls of about `strength` take to move the robot.

        The result is `longest` if it has not clearly moved by then.
        """
        random = np.random.default_rng(0)
        timestep = self.model.opt.timestep
        shape = (_TRIALS, 1, self.model.nu)
        substeps = max(1, round(0.01 / timestep))
        pushes = strength * random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
        steps = max(1, min(math.ceil(longest / timestep), _MOST_STEPS) // substeps)
        unforced, *pushed = (
            self._path(self.model, np.tile(push, (steps, 1)), substeps)
            for push in (np.zeros(shape[1:]), *pushes)
        )
        moves = np.linalg.norm(np.array(pushed) - unforced, axis=3).max(axis=2)
        has_moved = np.median(np.nan_to_num(moves, nan=np.inf), axis=0) > _CLEAR_MOVE * self.size
        return (1 + has_moved.argmax()) * substeps * timestep if has_moved.any() else longest

    def errors_at(
        self, timesteps: list[float], strength: np.ndarray, seconds: float
    ) -> list[float]:
        """Return each timestep's error against the model's own rollouts, as a share of the motion.

        Each timestep must divide `seconds`, for which each of four controls is held.
        """
        random = np.random.default_rng(0)
        coarse = copy.copy(self.model)
        pushes = strength * random.normal(size=(_TRIALS, 4, self.model.nu))

        def paths(timestep: float) -> np.ndarray:
            substeps = max(1, round(seconds / timestep))
            coarse.opt.timestep = seconds / substeps
            return np.array([self._path(coarse, each, substeps) for each in pushes])

        fine = paths(max(self.model.opt.timestep, 4 * seconds / _MOST_STEPS))
        motion = np.abs(fine - self.data.xipos).max(axis=(1, 2, 3)) + 1e-3 * self.size
        errors = (np.abs(paths(timestep) - fine).max(axis=(1, 2, 3)) for timestep in timesteps)
        return [float(np.mean(error / motion)) for error in errors]

    def _path(self, model: mujoco.MjModel, pushes: np.ndarray, substeps: int) -> np.ndarray:
        """Return the body centres [T, nbody, 3] after each push [T, nu], or NaN once diverged."""
        data = copy.copy(self.data)
        found = np.full((len(pushes), model.nbody, 3), np.nan)
        with quiet_mujoco():
            for step, ctrl in enumerate(self.controls(pushes)):
                data.ctrl = ctrl
                mujoco.mj_step(model, data, substeps)
                if data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number:
                    break
                mujoco.mj_kinematics(model, data)
                found[step] = data.xipos
        return found
