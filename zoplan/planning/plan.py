"""The outcome of one tick."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import mujoco
import numpy as np

from zoplan.errors import check_number
from zoplan.physics.model.state import State
from zoplan.planning.nominal_trajectory import NominalTrajectory


class _Terms(dict[str, float]):
    """Read-only, and unlike a mapping proxy it can be pickled and copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Terms, (dict(self),)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("A plan never changes. Use dict(plan.terms) for a copy that can.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


@dataclass(frozen=True, eq=False)
class Plan:
    """The best control curve of a tick. It never changes, so any thread may read it.

    It can be copied and pickled.

    Attributes:
        time: The time of the state that it starts from.
        cost: Its cost.
        terms: Its cost by term, with the weights applied. A constraint shows its violation.
        feasible: Whether it violates no constraint. If none does, it violates them least.
        samples: How many futures were tried.
        failed: How many of those diverged, or had a cost that was not finite.
        all_failed: Whether all did. This is then the previous plan, and its cost is infinite.
        seconds: How long the tick took.
        rollout_seconds: How much of that the rollouts took.
    """

    time: float
    cost: float
    terms: Mapping[str, float]
    feasible: bool
    samples: int
    failed: int
    all_failed: bool
    seconds: float
    rollout_seconds: float
    _nominal: NominalTrajectory = field(repr=False)

    def __post_init__(self) -> None:
        vars(self)["terms"] = _Terms(self.terms)

    def action(self, time: float, state: State | mujoco.MjData | None = None) -> np.ndarray:
        """The control for a moment of simulation time, [nu].

        Before the plan its first control is held, and past it the last that was rolled out.

        Only a planner with `kp` and `kd` uses `state`: its PD law acts on that, or else on the
        state that it predicted.
        """
        check_number("time", float(time))
        return self._nominal.action(float(time) - self.time, state)

    @property
    def times(self) -> np.ndarray:
        """When the predicted states are reached, [T]."""
        return self._nominal.prediction["time"]

    @property
    def ctrl(self) -> np.ndarray:
        """The controls that lead to them, [T, nu]."""
        return self._nominal.prediction["ctrl"]

    @property
    def qpos(self) -> np.ndarray:
        """The predicted positions, [T, nq]."""
        return self._nominal.prediction["qpos"]

    @property
    def qvel(self) -> np.ndarray:
        """The predicted velocities, [T, nv]."""
        return self._nominal.prediction["qvel"]
