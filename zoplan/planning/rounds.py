"""The rounds of one tick: the sampler's first, and then iLQG's. The true cost judges them all."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zoplan.curves.spline import Spline
from zoplan.planning.anti_windup import unwind
from zoplan.planning.auto.simple_plans import is_hemmed_in, simple_variations
from zoplan.planning.auto.widths import tangent_for
from zoplan.planning.ilqg.gradients import NotDifferentiable
from zoplan.planning.ilqg.refiner import Refiner
from zoplan.planning.ilqg.tangent import Tangent
from zoplan.planning.plan import NominalTrajectory
from zoplan.planning.planning_model import PlanningModel
from zoplan.planning.proposals import Proposals
from zoplan.planning.scoring import Choice, Problem, Scorer, Scores
from zoplan.planning.scouting.scout import Scout
from zoplan.planning.search import PlanSearch
from zoplan.planning.settings import Settings
from zoplan.planning.tick_summary import TickSummary, summarise_tick
from zoplan.samplers import MultiScale

Result = tuple[list[Scores], TickSummary, NominalTrajectory]
"""Every batch that was scored, and the plan that was chosen."""


class Rounds:
    """Runs the rounds of each tick. `warn` hears if iLQG has to be given up."""

    def __init__(
        self,
        scorer: Scorer,
        settings: Settings,
        model: PlanningModel,
        warn: Callable[[str], None],
        proposals: Proposals | None = None,
    ) -> None:
        self._proposals = proposals
        self._scorer = scorer
        self._settings = settings
        self._warn = warn
        self._random = np.random.default_rng(settings.seed)
        self._refiner: Refiner | None = None
        self._tangent: tuple[int, Tangent] | None = None  # with the version of the controls
        self._scout = Scout.if_sparse(scorer, model, settings)
        if self._scout is not None:
            scorer.lure = self._scout.lure

    @property
    def ilqg_seconds(self) -> float:
        """The time that the last tick spent on iLQG's derivatives and backward passes."""
        return 0.0 if self._refiner is None else self._refiner.step_seconds

    def restart(self, model: PlanningModel) -> None:
        """Begin an episode."""
        self._random = np.random.default_rng(self._settings.seed)
        if self._scout is not None:
            self._scout.restart()
        if self._settings.ilqg:
            if self._tangent is None or self._tangent[0] != model.controls_version:
                self._tangent = (model.controls_version, tangent_for(model, self._settings))
            self._refiner = Refiner(self._scorer, self._tangent[1], self._settings.seed)

    def advance(self, model: PlanningModel, elapsed: float) -> None:
        """Move iLQG's plan on by so many seconds."""
        if self._refiner is not None:
            self._refiner.advance(model, elapsed)

    def run(self, problem: Problem, search: PlanSearch, samples: int, deadline: float) -> Result:
        """Improve the plan. No round but the first of each kind may end after the `deadline`."""
        refiner = self._refiner
        if refiner is None:
            if self._scout is not None:
                self._scout.survey(problem)
            batches, row = self._sample(problem, search, samples, deadline)
            result = _sampled(problem, search, batches, row)
            # It is the default sampler's wide candidates that lead so far out.
            are_controls = problem.model.servo is None and problem.model.actions is None
            if isinstance(search.sampler, MultiScale) and are_controls:
                unwind(search, result[2], problem.model.saturating)
            if self._scout is not None:
                self._scout.note_plan(result[1].cost)
            return result
        batches, row = [], 0
        if samples > 1:
            batches, row = self._sample(problem, search, samples, deadline)
        elif self._proposals is not None:
            row = self._try(problem, search, self._proposals.knots(problem, search), batches)
        elif refiner.law is None:
            batches = [self._scorer.score(problem, search.current())]
        sampled = Choice(batches[-1], int(row)) if batches else None
        try:
            best = self._refine(problem, refiner, sampled, deadline)
        except NotDifferentiable as error:
            self._warn(
                "The planner goes on by sampling alone, since iLQG cannot differentiate the cost:"
                f" {error} Write the cost with torch operations, or give ilqg=0."
            )
            self._refiner = None
            return self.run(problem, search, samples, deadline)
        law = refiner.law
        if law is None:  # every rollout so far has failed
            return _sampled(problem, search, batches, row)
        search.adopt(law.controls)
        batches += refiner.batches
        decoder = search.decoder
        knots = torch.from_numpy(decoder.space.normalise(law.controls))
        summary = summarise_tick(batches, best.scores, best.row, knots)
        steps = Spline(knots=len(knots), horizon=len(knots) * decoder.dt, degree=0, slides=False)
        nominal = _nominal(problem, search, best.scores, summary)
        return batches, summary, replace(nominal, curve=steps, law=law)

    def _sample(
        self, problem: Problem, search: PlanSearch, samples: int, deadline: float
    ) -> tuple[list[Scores], int | Tensor]:
        """Return the sampler's batches, and the row of the last one that it chose."""
        search.resize(samples)
        started = time.perf_counter()
        batches: list[Scores] = []
        for done in range(1, self._settings.iterations + 1):
            scores = self._scorer.score(problem, search.ask())
            batches.append(scores)
            is_lured = isinstance(scores.lure, Tensor)
            row = search.tell(scores.costs + scores.lure if is_lured else scores.costs)
            if _would_be_late(started, done, deadline):
                break
        if search.is_movable and is_hemmed_in(batches[-1]):
            row = self._try(problem, search, simple_variations(self._random, search), batches)
        if self._proposals is not None:
            row = self._try(problem, search, self._proposals.knots(problem, search), batches)
        return batches, row

    def _try(
        self, problem: Problem, search: PlanSearch, knots: np.ndarray, batches: list[Scores]
    ) -> int:
        """Add a batch of knots that are not the sampler's. Return the row that the search took."""
        batches.append(self._scorer.score(problem, search.ask_others(knots)))
        return search.tell_others(batches[-1].costs)

    def _refine(
        self, problem: Problem, refiner: Refiner, sampled: Choice | None, deadline: float
    ) -> Choice:
        best = refiner.start(problem, sampled)
        started = time.perf_counter()
        for done in range(1, self._settings.ilqg + 1):
            best = refiner.improve(problem, best)
            if _would_be_late(started, done, deadline):
                break
        return best


def _would_be_late(started: float, done: int, deadline: float) -> bool:
    """Return whether one more round, like those that are done, would end after the deadline."""
    now = time.perf_counter()
    return now + (now - started) / done > deadline


def _sampled(
    problem: Problem, search: PlanSearch, batches: list[Scores], row: int | Tensor
) -> Result:
    summary = summarise_tick(batches, batches[-1], row, search.best)
    return batches, summary, _nominal(problem, search, batches[-1], summary)


def _nominal(
    problem: Problem, search: PlanSearch, scores: Scores, summary: TickSummary
) -> NominalTrajectory:
    engine = problem.model.engine
    return NominalTrajectory(
        engine.model,
        engine.packer,
        engine.step,
        problem.state,
        search.decoder,
        search.curve,
        summary.knots,
        scores.request.mocap,
        problem.window,
        actions=problem.model.actions,
        action_memory=problem.action_memory,
    )
