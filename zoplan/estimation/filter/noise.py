"""What the filter takes for unknown: the start, the forces that the model lacks, and the biases.

The unknown force on each degree of freedom is a slow part, the disturbance, plus a quick part that
forgets its past within some hundredths of a second. The readings show how strong they are.
"""

import functools
import math
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.estimation.filter.ground import Ground
from zoplan.estimation.filter.motion_space import MotionSpace
from zoplan.physics.model.anatomy import robot_dofs
from zoplan.physics.model.sensors import Sensors

# Positions are in `MotionSpace.lengths`, and velocities and accelerations follow from those.
_START_POSITION = 0.02
_START_VELOCITY = 0.2
_ACCELERATION = 3.0  # that the quick force causes, before anything is learnt
_QUICK_SECONDS = 0.01
_SLOW_SECONDS = 0.7  # the disturbance follows the whole force with about this lag
_FADING_SECONDS = 20.0  # over which a disturbance that no reading confirms is forgotten
_POSITION_WALK = 1e-4  # per root second. It keeps a body that sticks from seeming certain
_BIAS_WALK = 0.02  # per root second, as a share of a bias's deviation at the start
_LEVELS = (0.1, 100.0)  # the least and the most by which learning scales the force's deviation
# The same for a robot on the ground. That is uneven, and an accelerometer misses parts of impacts.
_GROUNDED_LEVELS = (0.3, 10.0)
_GROUNDED_POSITION_WALK = 0.03
_GROUNDED_VELOCITY_WALK = 0.08
_LEARNING_SECONDS = 0.2
_SUMMING_SECONDS = 0.05
_IMPACT_RATE = 0.3
_MOST_SURPRISE = 10.0
_MOST_LEARNING = 0.1  # the rate of one update, however long it is


class Blocks(NamedTuple):
    """Where each part lies in the filter's vector of errors, which begins with the motion's."""

    velocity: slice
    force: slice
    disturbance: slice
    bias: slice

    @classmethod
    def of(cls, model: mujoco.MjModel, biases: int) -> "Blocks":
        """Return the layout for a model, with that many entries of sensors that have a bias."""
        nv = model.nv
        force = 2 * nv + model.na
        return cls(
            slice(nv, 2 * nv),
            slice(force, force + nv),
            slice(force + nv, force + 2 * nv),
            slice(force + 2 * nv, force + 2 * nv + biases),
        )


class ProcessNoise:
    """Spreads the filter's belief as time passes, and learns how much to spread it.

    Attributes:
        start: The standard deviations of all errors at the start.
        usual_force: Those of the quick force before anything is learnt, [nv].
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        space: MotionSpace,
        sensors: Sensors,
        blocks: Blocks,
        ground: Ground | None,
    ) -> None:
        self._blocks = blocks
        lengths = space.lengths
        self.usual_force = _ACCELERATION * lengths * model.dof_M0
        levels = np.tile(_LEVELS, (model.nv, 1))
        position_walk = _POSITION_WALK * lengths
        velocity_walk = np.zeros(model.nv)
        if ground is not None:
            self.usual_force = np.maximum(self.usual_force, ground.usual_force)
            levels[ground.dofs] = _GROUNDED_LEVELS
            position_walk[ground.rising] = _GROUNDED_POSITION_WALK * lengths[ground.rising]
            velocity_walk[ground.rising] = _GROUNDED_VELOCITY_WALK * lengths[ground.rising]
        self._log_bounds = 2 * np.log(levels.T)
        # What pushes a loose object is over soon, and the planner must not expect it to go on.
        self._has_disturbance = robot_dofs(model).is_own
        bias = np.maximum(sensors.noise, sensors.usual_noise)[sensors.is_inertial]
        activation = np.full(model.na, _START_POSITION)
        disturbance = self.usual_force * np.where(self._has_disturbance, 0.5, 1e-3)
        motion = [_START_POSITION * lengths, _START_VELOCITY * lengths, activation]
        self.start = np.concatenate([*motion, self.usual_force, disturbance, bias])
        self._walks = np.zeros(len(self.start))
        self._walks[: model.nv] = position_walk
        self._walks[blocks.velocity] = velocity_walk
        self._walks[blocks.velocity.stop : blocks.force.start] = _POSITION_WALK
        self._walks[blocks.bias] = _BIAS_WALK * bias
        self._walks **= 2
        self._diagonal = np.arange(len(self.start))
        self._forces = self._diagonal[blocks.force]
        self._disturbances = self._diagonal[blocks.disturbance]
        self.restart()

    def restart(self) -> None:
        """Forget what was learnt."""
        self._log_levels = np.zeros(len(self.usual_force))
        self._summed = np.zeros(len(self.usual_force))
        self._summed_variance = np.zeros(len(self.usual_force))

    def spread(self, mean: np.ndarray, covariance: np.ndarray, seconds: float) -> None:
        """Let the forces and biases drift, in place. `mean` is laid out as the errors are."""
        force, disturbance = self._blocks.force, self._blocks.disturbance
        kept = math.exp(-seconds / _QUICK_SECONDS)
        both = slice(force.start, disturbance.stop)
        drift = _drift(len(self.usual_force), round(seconds, 6))
        mean[both] = drift @ mean[both]
        covariance[both] = drift @ covariance[both]
        covariance[:, both] = covariance[:, both] @ drift.T
        quick = self.usual_force**2 * np.exp(self._log_levels)
        slow = quick * self._has_disturbance * (2 * _QUICK_SECONDS * seconds / _SLOW_SECONDS**2)
        added = self._walks * seconds
        added[force] = quick * (1 - kept**2) + slow
        added[disturbance] = slow
        covariance[self._diagonal, self._diagonal] += added
        covariance[self._forces, self._disturbances] += slow
        covariance[self._disturbances, self._forces] += slow

    def note_impact(self, factors: np.ndarray) -> None:
        """Expect more of the forces whose variances an impact has exceeded by these factors."""
        self._log_levels += _IMPACT_RATE * np.log1p(factors)

    def learn(self, corrections: np.ndarray, expected: np.ndarray, seconds: float) -> None:
        """Raise the force where readings correct a velocity [nv] by more than its variance says.

        Lower it where they correct it by less. The recent corrections are summed, so that small
        ones count too if they all go the same way.
        """
        rate = min(seconds / _LEARNING_SECONDS, _MOST_LEARNING)
        kept = math.exp(-seconds / _SUMMING_SECONDS)
        self._summed = kept * self._summed + corrections
        self._summed_variance = kept**2 * self._summed_variance + expected
        surprise = self._summed**2 / (self._summed_variance + 1e-30) - 1
        self._log_levels += rate * np.minimum(surprise, _MOST_SURPRISE)
        self._log_levels.clip(*self._log_bounds, out=self._log_levels)


@functools.lru_cache(maxsize=16)
def _drift(dofs: int, seconds: float) -> np.ndarray:
    """Return the matrix that lets the forces fade to the disturbances, and those to zero."""
    kept = math.exp(-seconds / _QUICK_SECONDS)
    kept_slow = math.exp(-seconds / _FADING_SECONDS)
    identity = np.eye(dofs)
    drift = np.zeros((2 * dofs, 2 * dofs))
    drift[:dofs, :dofs] = kept * identity
    drift[:dofs, dofs:] = (kept_slow - kept) * identity
    drift[dofs:, dofs:] = kept_slow * identity
    return drift
