"""Lures the search towards a cheap pose, while its plans get next to nothing of a sparse reward."""

import math
from collections.abc import Generator

import mujoco
import numpy as np
from torch import Tensor

from zoplan.physics.model.state import State
from zoplan.planning.auto.probes import Probe
from zoplan.planning.planning_model import PlanningModel
from zoplan.planning.scoring import Problem, Scorer
from zoplan.planning.scouting.poses import PoseSpace
from zoplan.planning.scouting.survey import Findings, Survey
from zoplan.planning.settings import Settings
from zoplan.samplers import MultiScale

_POOR = 0.15  # a plan is poor if it gets less than this share of the best pose's advantage
_PULL = 0.3  # the share of that advantage which the lure pays for covering the whole way
_NEAR = 0.5  # in the units of a pose. From nearer than this, the lure pulls no harder
_LIFETIME = 3.0  # seconds, after which a poor plan gets a new survey, since the goal may have moved


class Scout:
    """Surveys the poses at the start of an episode, and again for as long as the plans are poor."""

    def __init__(self, survey: Survey, seed: int) -> None:
        self._survey = survey
        self._seed = seed
        self.restart()

    @classmethod
    def if_sparse(cls, scorer: Scorer, model: PlanningModel, settings: Settings) -> "Scout | None":
        """Return a scout if the default sampler works alone on a CPU, and the cost is sparse."""
        is_plain = not settings.ilqg and not settings.obstacle_to_ilqg and model.source.nq > 0
        is_physics = model.engine.step is mujoco.mj_step and model.actions is None
        if not (is_plain and is_physics and isinstance(settings.new_sampler(), MultiScale)):
            return None
        probe = Probe(model.engine.model)
        survey = Survey(scorer, PoseSpace.of(probe.model, probe.size))
        state = model.engine.packer.pack(State.from_data(probe.data))
        try:
            is_sparse = survey.is_sparse(Problem(model, state, None, None))
        # The task's params may be set later, and the first tick reports any real error.
        except (Exception, SystemExit):
            return None
        return cls(survey, settings.seed) if is_sparse else None

    def restart(self) -> None:
        """Begin an episode."""
        self._random = np.random.default_rng(self._seed)
        self._search: Generator[None, None, Findings] | None = None
        self._findings: Findings | None = None
        self._found_at = -math.inf
        self._is_poor = True

    def lure(self, problem: Problem, qpos: Tensor) -> Tensor | float:
        """Return what to add to the costs [N] of rollouts [N, T, nq] when they are ranked."""
        found = self._findings
        if found is None or not self._is_poor:
            return 0.0
        present = qpos.new_tensor(problem.state[problem.model.engine.packer.slices["qpos"]])
        relevance = qpos.new_tensor(found.relevance)
        way, gaps = (
            (self._survey.space.squared_gaps(each, found.goal) @ relevance).sqrt_()
            for each in (present, qpos)
        )
        pull = _PULL * (found.usual_cost - found.least_cost) / max(float(way), _NEAR)
        # A weak robot has to swing away from the goal first, so only the nearest approach counts.
        return gaps.amin(dim=1).nan_to_num_(0.0, 0.0).mul_(pull)

    def note_plan(self, cost: float) -> None:
        """Learn the cost of a tick's plan."""
        if (found := self._findings) is not None:
            advantage = found.usual_cost - found.least_cost
            self._is_poor = cost >= found.usual_cost - _POOR * advantage

    def survey(self, problem: Problem) -> None:
        """Take one step of any survey that is due."""
        now = float(problem.state[0])
        if self._search is None and self._is_poor and now >= self._found_at + _LIFETIME:
            self._search = self._survey.search(problem, self._random)
        if self._search is None:
            return
        try:
            next(self._search)
            return
        except StopIteration as end:
            found = end.value
            is_usable = math.isfinite(found.usual_cost - found.least_cost)
            self._findings = found if is_usable else None
        except Exception:  # a cost need not work in poses that the robot cannot reach
            self._findings = None
        self._search = None
        self._found_at = now
