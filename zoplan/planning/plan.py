"""The outcome of one tick."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from zoplan.errors import check_number
from zoplan.physics.trajectories import Trajectories


@dataclass(frozen=True, eq=False)
class Plan:
    """The best control curve of a tick. It never changes, so any thread may read it.

    Attributes:
        time: The time of the state that it starts from.
        cost: Its cost.
        terms: Its cost by term, with the weights applied.
        samples: How many futures were tried.
        failed: How many of those diverged, or had a cost that was not finite.
        all_failed: Whether all did. This is then the previous plan, and its cost is infinite.
        seconds: How long the tick took.
        rollout_seconds: How much of that the rollouts took.
    """

    time: float
    cost: float
    terms: Mapping[str, float]
    samples: int
    failed: int
    all_failed: bool
    seconds: float
    rollout_seconds: float
    _action: Callable[[float], np.ndarray] = field(repr=False)
    _predict: Callable[[], Trajectories] = field(repr=False)

    def action(self, time: float) -> np.ndarray:
        """The control for a moment of simulation time, [nu]. The curve's ends are held."""
        check_number("time", float(time))
        return self._action(float(time) - self.time)

    @property
    def times(self) -> np.ndarray:
        """When the predicted states are reached, [T]."""
        return self._prediction["time"]

    @property
    def ctrl(self) -> np.ndarray:
        """The controls that lead to them, [T, nu]."""
        return self._prediction["ctrl"]

    @property
    def qpos(self) -> np.ndarray:
        """The predicted positions, [T, nq]."""
        return self._prediction["qpos"]

    @property
    def qvel(self) -> np.ndarray:
        """The predicted velocities, [T, nv]."""
        return self._prediction["qvel"]

    @functools.cached_property
    def _prediction(self) -> dict[str, np.ndarray]:
        """Simulated on first use, so that a tick stores no more than its cost reads."""
        trajectories = self._predict()
        arrays = {n: getattr(trajectories, n)[0].numpy() for n in ("time", "ctrl", "qpos", "qvel")}
        for array in arrays.values():
            array.flags.writeable = False
        return arrays
