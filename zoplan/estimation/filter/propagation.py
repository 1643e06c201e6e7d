"""Moves a Gaussian belief through the robot's dynamics and sensors, with one batch of rollouts.

The lanes begin on both sides of the mean, along the columns of the covariance's Cholesky factor.
Their central differences are the columns of the next factor.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from zoplan.estimation.filter.motion_space import MotionSpace
from zoplan.estimation.filter.sensing import SensingRollouts
from zoplan.estimation.filter.sent_commands import SentCommands

# The widest differences, in `MotionSpace.lengths` and usual forces. Wider ones would feel contacts
# that the robot is nowhere near, when its place or heading is uncertain.
_POSITION_WIDTH = 0.003
_VELOCITY_WIDTH = 0.1
_FORCE_WIDTH = 3.0
_NARROWEST = 0.03  # of those widths. Narrower differences would be lost in float32's rounding
_ON_A_STEP = 1e-3  # of a step


class Propagated(NamedTuple):
    """The result of one batch. Each factor has a column for each of the rolled-out columns.

    Attributes:
        steps: How many whole physics steps fit into the time.
        motion: The mean after those, [size].
        motion_factor: The factor of its errors, [dimension, columns].
        rest: What the remaining part of a step adds to the motion, [size].
        sensed: The sensors' true values at the very end, [nsensordata].
        sensed_factor: The factor of their errors, [nsensordata, columns].
    """

    steps: int
    motion: np.ndarray
    motion_factor: np.ndarray
    rest: np.ndarray
    sensed: np.ndarray
    sensed_factor: np.ndarray


class Propagator:
    """Rolls out from beliefs about one model.

    Args:
        state: A flat state, which gives all that is not estimated, such as the mocap bodies' poses.
        is_smooth: Whether lanes on one side of the mean will do, which halves them.

    Attributes:
        columns: How many of the errors affect a rollout: those of the motion and of the force.
    """

    def __init__(
        self,
        rollouts: SensingRollouts,
        space: MotionSpace,
        usual_force: np.ndarray,
        state: np.ndarray,
        is_smooth: bool,
    ) -> None:
        self.rollouts = rollouts
        model = rollouts.engine.model
        self._timestep = model.opt.timestep
        self._space = space
        self._state = state
        self._sides = 1 if is_smooth else 2
        self._motion = slice(1, 1 + space.size)
        self._force = rollouts.engine.packer.slices["qfrc_applied"]
        widths = [_POSITION_WIDTH * space.lengths, _VELOCITY_WIDTH * space.lengths]
        widths += [np.full(model.na, _VELOCITY_WIDTH), _FORCE_WIDTH * usual_force]
        self._per_width = 1 / np.concatenate(widths)[:, None]
        self.columns = len(self._per_width)

    def propagate(
        self,
        motion: np.ndarray,
        force: np.ndarray,
        factor: np.ndarray,
        commands: SentCommands,
        begin: float,
        end: float,
    ) -> Propagated | None:
        """Roll out from time `begin` to `end`. Return None if the mean diverges.

        `factor` [columns, columns] is that of the errors of the motion and of the force.
        """
        space = self._space
        span = (end - begin) / self._timestep
        whole = math.floor(span + _ON_A_STEP)
        is_on_step = whole > 0 and span - whole < _ON_A_STEP
        steps = whole if is_on_step else max(2, whole + 1)
        sizes = np.abs(factor * self._per_width).max(axis=0)
        scales = sizes.clip(_NARROWEST, 1.0) / sizes
        state, starts = self._starts(motion, force, factor * scales)
        ctrl = torch.from_numpy(commands.acting_at(begin + self._timestep * np.arange(steps)))
        outputs, failed = self.rollouts.run(state, starts, ctrl.expand(len(starts), -1, -1))
        last = outputs[:, -1].astype(float)
        at_end = last if is_on_step else last + (span - steps) * (last - outputs[:, -2])
        if failed.any():
            return None
        after = outputs[: space.size, whole - 1].astype(float) if whole else starts.T[self._motion]
        sensed = at_end[self.rollouts.rows]
        return Propagated(
            whole,
            after[:, -1],
            space.changes(after[:, -1], _differences(after, scales)),
            at_end[: space.size, -1] - after[:, -1],
            sensed[:, -1],
            _differences(sensed, scales),
        )

    def _starts(
        self, motion: np.ndarray, force: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean's flat state, and those of the lanes: plus, any minus, and the mean."""
        space = self._space
        state = self._state.copy()
        state[self._motion] = motion
        state[self._force] += force
        offsets = np.zeros((self._force.stop, self._sides * self.columns + 1))
        plus = offsets[:, : self.columns]
        plus[self._motion] = space.offsets(motion, changes[: space.dimension])
        plus[self._force] = changes[space.dimension :]
        if self._sides == 2:
            np.negative(plus, out=offsets[:, self.columns : -1])
        offsets += state[: len(offsets), None]
        return state, offsets.T


def _differences(lanes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    count = len(scales)
    if lanes.shape[1] == count + 1:
        return (lanes[:, :count] - lanes[:, count:]) / scales
    return (lanes[:, :count] - lanes[:, count:-1]) / (2 * scales)
