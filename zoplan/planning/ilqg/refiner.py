"""The iterations of iLQG within a tick, and the closed-loop plan that it keeps between ticks."""

import functools
import math
import time

import numpy as np
from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.planning.ilqg.bumps import bumps
from zoplan.planning.ilqg.law import Law
from zoplan.planning.ilqg.rollout import Rollout
from zoplan.planning.ilqg.step import Stepper
from zoplan.planning.ilqg.tangent import Tangent
from zoplan.planning.planning_model import PlanningModel
from zoplan.planning.scoring import Choice, Problem, Scorer, Scores

_BUMPS = 32  # closed-loop rollouts about the last plan, which is the first of them
_LENGTHS = np.append(0, np.geomspace(1, 0.02, 7))  # those of the line search, one in each lane
# The damping falls after a step that is longer than the first, and rises after a shorter one than
# the second.
_LONG_STEP = 0.6
_SHORT_STEP = 0.15
_FIRST_DAMPING = 1.0
_DAMPING_RANGE = (0.15, 100.0)
_PENALTY_RANGE = (1.0, 1e5)  # the factor on the constraints in the cost that is differentiated


class Refiner:
    """Improves the best rollout of each tick, for one episode.

    Attributes:
        law: The plan so far. It is None until there has been a rollout to improve.
        batches: What has been scored since `advance`.
        step_seconds: The time since then that was spent on finding steps.
    """

    def __init__(self, scorer: Scorer, tangent: Tangent, seed: int) -> None:
        self.law: Law | None = None
        self.batches: list[Scores] = []
        self.step_seconds = 0.0
        self._scorer = scorer
        self._stepper = Stepper(tangent)
        self._random = np.random.default_rng(seed)
        self._damping = _FIRST_DAMPING
        self._penalty = _PENALTY_RANGE[0]

    def advance(self, model: PlanningModel, elapsed: float) -> None:
        """Move the plan on by so many seconds."""
        self.batches = []
        self.step_seconds = 0.0
        steps = elapsed / model.dt
        self._stepper.advance(steps)
        if self.law is not None:
            self.law = self.law.later(model.engine.model, steps)

    def start(self, problem: Problem, sampled: Choice | None) -> Choice:
        """Return the better of a sampler's best, and of the best near the plan in closed loop.

        There must be a `law` or a sample.
        """
        if self.law is None:
            assert sampled is not None
            return sampled
        widths = self._stepper.tangent.control_widths
        changes = bumps(self._random, len(self.law.controls), widths, _BUMPS)
        own = self._best(problem, self.law, changes)
        return sampled if sampled is not None and sampled.rank < own.rank else own

    def improve(self, problem: Problem, start: Choice) -> Choice:
        """Take a step from a rollout. Return the best of the line search, and keep it as `law`."""
        if start.rank[1] == math.inf:
            return start
        rollout = Rollout.of(start)
        space = problem.window or problem.model.space
        bounds = np.array([space.low, space.high])
        merit = functools.partial(self._merit, problem)
        started = time.perf_counter()
        step = self._stepper.step(problem.model.engine, rollout, merit, bounds, self._damping)
        self.step_seconds += time.perf_counter() - started
        if step is None:
            self._adapt_damping(0.0)
            shape = (*rollout.controls.shape, len(self._stepper.tangent.state_widths))
            self.law = Law(rollout.controls, np.zeros(shape, np.float32), rollout.states)
            return start
        change, gains = step
        self.law = Law(rollout.controls, gains, rollout.states)
        best = self._best(problem, self.law, change[..., None] * _LENGTHS)
        is_better = best.rank < start.rank
        self._adapt_damping(_LENGTHS[best.row] if is_better else 0.0)
        self._adapt_penalty(Choice(best.scores, 1).rank[0] > 0)
        if not is_better:
            return start
        rollout = Rollout.of(best)
        self.law = Law(rollout.controls, gains, rollout.states)
        return best

    def _best(self, problem: Problem, law: Law, changes: np.ndarray) -> Choice:
        self.batches.append(self._scorer.score(problem, law.around(changes)))
        return Choice.best_of(self.batches[-1])

    def _merit(self, problem: Problem, trajectories: Trajectories) -> Tensor:
        """Return the costs [N] with the constraints as penalties. The line search still ranks."""
        first, *others = (
            term.total * (term.weight * (self._penalty if term.is_constraint else 1.0))
            for term in self._scorer.terms(problem, trajectories).values()
        )
        return sum(others, first)

    def _adapt_damping(self, length: float) -> None:
        if length > _LONG_STEP:
            self._damping = max(_DAMPING_RANGE[0], self._damping / 1.5)
        elif length < _SHORT_STEP:
            self._damping = min(_DAMPING_RANGE[1], self._damping * 2)

    def _adapt_penalty(self, does_full_step_violate: bool) -> None:
        factor = 2.0 if does_full_step_violate else 0.9
        self._penalty = float(np.clip(self._penalty * factor, *_PENALTY_RANGE))
