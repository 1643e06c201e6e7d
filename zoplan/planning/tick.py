"""One tick: sample control curves, roll them out, and keep the best.

`Planner` and `Controller` each own a `Tick`. They follow edits to the model and complete the state,
and then call it.
"""

import contextlib
import copy
import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from zoplan.actuation.command_limits import Limits
from zoplan.actuation.disturbance_feedforward import disturbance_feedforward
from zoplan.physics.model.mocap import mocap_path
from zoplan.physics.model.state import State
from zoplan.physics.model.watch import ModelMirror, ModelVersion
from zoplan.planning.anti_windup import anchor
from zoplan.planning.auto.audit import Audit
from zoplan.planning.auto.defaults import within_limits
from zoplan.planning.auto.failures import Failures
from zoplan.planning.auto.pace import Pace
from zoplan.planning.auto.timestep_check import TimestepCheck
from zoplan.planning.decoder import Decoder
from zoplan.planning.initial_guess import Prior, first_controls, prior_knots
from zoplan.planning.overruns import OVERRUN_LOGGER, Overruns, TickTimes
from zoplan.planning.plan import NominalTrajectory, Plan
from zoplan.planning.planning_model import PlanningModel
from zoplan.planning.proposals import Proposals
from zoplan.planning.rounds import Rounds
from zoplan.planning.scoring import Problem, Scorer
from zoplan.planning.search import PlanSearch
from zoplan.planning.settings import Settings
from zoplan.planning.torch_threads import TorchThreads
from zoplan.tasks.memory import next_memory
from zoplan.tasks.task import Task


@dataclass(frozen=True, eq=False)
class TickSetup:
    """All that a `Tick` is made from. It can be pickled if the task can.

    Attributes:
        mirror: Follows the task's model, and has the values of a model that was adopted.
        start: Where the search starts.
        warned: The warnings that have been logged, so that each is logged once.
        automatic_timestep: The timestep to begin with, if the tick is to check and refine it. It
            may be finer than that of the settings. It is None if the user has given the timestep.
        pace: Chooses the number of samples as the ticks run, if that is automatic.
        lead: The part of the actuators' delays through which the tick's owner predicts the states.
    """

    task: Task
    settings: Settings
    mirror: ModelMirror
    start: Prior | None
    warned: set[str]
    automatic_timestep: float | None = None
    pace: Pace | None = None
    lead: float = 0.0

    def at_timestep(self, timestep: float | None) -> "TickSetup":
        """Return the setup with that automatic timestep."""
        is_same = timestep == self.automatic_timestep
        return self if is_same else replace(self, automatic_timestep=timestep)


@dataclass(frozen=True, eq=False)
class TickInput:
    """What one tick is given.

    Attributes:
        state: The full flat state to plan from, which nobody may change afterwards.
        force: The state's applied joint forces [nv]. The search follows their changes at once.
        weight: What a controller adds to the commands in that state, [nu].
        budget: No iteration but the first is begun if it would end after so many seconds.
        restart: Whether the last plan was not followed, and so is no use as a start.
        action_memory: What the task's own actions remember in that state, [M].
    """

    state: np.ndarray
    force: np.ndarray | None = None
    weight: np.ndarray | None = None
    budget: float = math.inf
    restart: bool = False
    action_memory: np.ndarray | None = None


class Notice(NamedTuple):
    """A warning that the owner of a tick is to log, and the name of the logger for it."""

    message: str
    logger: str = "zoplan"


class Tick:
    """Turns a `TickInput` into a `Plan`, and keeps what the next tick starts from.

    Attributes:
        model: The planning model in use.
        search: The sampler with its curve. It is None before the first tick of an episode.
        start: Where a new search starts.
        time: The time of the last state.
        memory: What the task's `update` returned at the last tick.
        pace: Chooses the number of samples, if that is automatic.
        audit: Compares the kernel with MuJoCo along the plans.
        notices: What there is to warn of after the last tick. It is mostly empty.
    """

    def __init__(self, setup: TickSetup, limits: Limits | None = None) -> None:
        task = self._task = setup.task
        self._settings = setup.settings
        self._warned = setup.warned
        self.model = PlanningModel.build(
            task, setup.settings, setup.mirror.current, limits or Limits(), setup.warned, setup.lead
        )
        self._pending: PlanningModel | None = None  # a newer version, whose kernel compiles
        self._finer: PlanningModel | None = None  # this version at a finer timestep, likewise
        self._timestep_check: TimestepCheck | None = None
        if setup.automatic_timestep is not None:
            self.check_timestep_from(setup.automatic_timestep)
        self._scorer = Scorer(task, setup.settings)
        proposals = Proposals(task, setup.settings, self.model) if task.proposals else None
        self._rounds = Rounds(self._scorer, setup.settings, self.model, self._warn, proposals)
        self.pace = copy.deepcopy(setup.pace)
        self.audit = Audit()
        self._overruns = Overruns(task.control_dt)
        self._failures = Failures()
        self._force = np.zeros(task.model.nv)
        self._searched_version = self.model.controls_version
        self.time = 0.0
        self.notices: list[Notice] = []
        self.reset(setup.start)

    @property
    def automatic_timestep(self) -> float | None:
        """The timestep in use, unless it is fixed."""
        return None if self._timestep_check is None else self.model.timestep

    @property
    def samples(self) -> int:
        """The number of samples for each round of the next tick."""
        return self._settings.samples if self.pace is None else self.pace.samples

    def check_timestep_from(self, timestep: float) -> None:
        """Go on at that timestep, and refine it whenever a plan shows it to be too coarse."""
        self.model = self.model.with_timestep(timestep)
        if self._timestep_check is None:
            self._timestep_check = TimestepCheck(self._settings, self._task.control_dt)
        self._timestep_check.restart()

    def reset(self, start: Prior | None) -> None:
        """Forget the plan and the memory. The next tick begins a search from `start`."""
        self.start = start
        self.search: PlanSearch | None = None
        self.memory: Any = None
        self._memory_time = -math.inf
        self._edit_seconds = 0.0

    def follow(self, source: ModelVersion) -> None:
        """Plan on that version of the model from now on.

        After `warm_up`, a version that needs a new kernel waits while that is compiled in the
        background. A later call switches to it, and then goes on to the newest version. A finer
        timestep waits in the same way, and edits go before it.
        """
        while source.number != self.model.version:
            started = time.perf_counter()
            model = self._pending or self.model.rebuilt(source, self._settings, self._warned)
            self._pending = None  # in case the engine refuses the model
            must_wait = not self._scorer.waits_for_kernels and not self._is_ready(model)
            self._edit_seconds += time.perf_counter() - started
            if must_wait:
                self._pending = model
                return
            self.model = model
        if (finer := self._finer) is not None:
            self._finer = None
            if finer.version != source.number:
                finer = finer.rebuilt(source, self._settings, self._warned)
            if self._is_ready(finer):
                self.model = finer
            else:
                self._finer = finer

    def run(self, given: TickInput) -> Plan:
        """Improve the previous plan, moved on by the time that has passed."""
        started = time.perf_counter() - self._edit_seconds
        self.notices = []
        state = given.state
        model = self.model
        # A function's rollouts are torch's own work. Else its idle workers would take their cores.
        threads = 1 if self._task.dynamics is None else self._settings.threads
        with TorchThreads(threads), self._without_gradients():
            search = self._warm_start(given)
            window = model.window(state, given.weight)
            problem = Problem(model, state, window, self._next_memory(state), given.action_memory)
            if window is not None:
                anchor(search, window, state, model.engine.packer.slices)
            deadline = started + min(given.budget, self.pace.budget if self.pace else math.inf)
            rounds, summary, nominal = self._rounds.run(problem, search, self.samples, deadline)
            searched = time.perf_counter()
            while self._refines_timestep(nominal, summary.cost):
                problem = problem._replace(model=self.model)
                rounds, summary, nominal = self._rounds.run(problem, search, self.samples, deadline)
        if (request := self._scorer.last_request) is not None:
            self.audit.after_tick(self.model.engine, request, nominal, searched - started)
        if summary.failed and 2 * summary.failed > min(scores.samples for scores in rounds):
            self._warn(self._failures.warning(rounds, self.model.engine))
        self.memory = problem.memory
        self._memory_time = self.time
        samples, rollout_seconds, cost_seconds = 0, 0.0, 0.0
        for scores in rounds:
            samples += scores.samples
            rollout_seconds += scores.rollout_seconds
            cost_seconds += scores.cost_seconds
        self._note_times(searched - started, rollout_seconds, cost_seconds)
        if self.pace is not None:
            self.pace.note(time.perf_counter() - started)
        return Plan(
            time=self.time,
            cost=summary.cost,
            terms=summary.terms,
            feasible=summary.feasible,
            samples=samples,
            failed=summary.failed,
            all_failed=summary.cost == math.inf,
            seconds=time.perf_counter() - started,
            rollout_seconds=rollout_seconds,
            _nominal=nominal,
        )

    def new_search(self, state: np.ndarray) -> PlanSearch:
        """Return the search with which an episode begins in a flat state."""
        settings = self._settings
        model = self.model
        # Where tight limits make it plan torques, a start of joint references is no use.
        start = self.start if model.limits.torque_noise is None else None
        present = np.zeros((2, len(model.space.scale)))
        actions = self._task.actions
        present[0] = first_controls(start, model, state) if actions is None else actions.first
        if model.servo is not None:
            present[1] = state[model.engine.packer.slices["qvel"]][model.servo.qvel_index]
        overshoots = settings.overdrive > 1 or settings.curve == "promp"
        decoder = Decoder(
            model.space, model.servo, model.dt, model.steps, overshoots, settings.device
        )
        prior = functools.partial(prior_knots, start, model, state) if start else None
        return PlanSearch(within_limits(settings, model), decoder, present, prior)

    def warm_up(self) -> None:
        """Compile what the first tick needs, and from then on compile in the background.

        A cost that fails here will do so again, and is reported then.
        """
        state = self.model.engine.packer.pack(State())
        check = self._timestep_check
        self._timestep_check = None  # a plan from this made-up state says nothing of the timestep
        with contextlib.suppress(Exception, SystemExit):
            self.run(TickInput(state))
        self._timestep_check = check
        if check is not None:
            check.prepare(self.model)
        # The cost may have failed before anything was compiled, or have read more than foreseen.
        with contextlib.suppress(Exception), self._without_gradients():
            problem = Problem(self.model, state, None, self.memory)
            self._scorer.compile(problem, self.new_search(state).ask())
        self.reset(self.start)
        self._failures = Failures()  # nobody has heard what it said about that made-up state
        self._scorer.waits_for_kernels = False

    def stop_compiling(self) -> None:
        """End any compilation in the background. Any thread may call this."""
        for model in (self._pending, self._finer, self.model):
            if model is not None:
                model.engine.stop_compiling()

    def _without_gradients(self) -> contextlib.AbstractContextManager[None]:
        """Inference mode is quicker, but autograd cannot use the tensors that are made in it."""
        return torch.no_grad() if self._settings.ilqg else torch.inference_mode()

    def _refines_timestep(self, nominal: NominalTrajectory, cost: float) -> bool:
        """Check the timestep on a plan, and return whether `model` has just become finer.

        After `warm_up` it never has, since `follow` switches once the new kernel is ready.
        """
        check = self._timestep_check
        model = self.model
        if check is None or self._finer is not None:
            return False
        may_wait = self._scorer.waits_for_kernels
        # A user who has asked for real time gets each check in slices.
        substeps = check.substeps(model, nominal, cost, may_wait and self.pace is None)
        if substeps == model.substeps:
            return False
        finer = model.with_timestep(model.dt / substeps)
        self._warn(check.warning(model.timestep, finer.timestep))
        if may_wait:
            self.model = finer
        else:
            self._finer = finer
        return may_wait

    def _warn(self, message: str, logger: str = "zoplan") -> None:
        if message:
            self.notices.append(Notice(message, logger))

    def _is_ready(self, model: PlanningModel) -> bool:
        # The old model cannot stand in for one whose states have another layout.
        is_other_layout = model.engine.packer.slices != self.model.engine.packer.slices
        return is_other_layout or self._scorer.is_ready(model.engine)

    def _warm_start(self, given: TickInput) -> PlanSearch:
        """Move the search on to the state's time. A clock that runs backwards begins a new one."""
        model = self.model
        now = float(given.state[0])
        force = self._force if given.force is None else given.force
        if given.restart or now < self.time or model.controls_version != self._searched_version:
            self.search = None
        if self.search is None:
            self.search = self.new_search(given.state)
            self._searched_version = model.controls_version
            self._rounds.restart(model)
        else:
            if self.search.decoder.servo is not model.servo:  # the references still mean the same
                self.search.decoder = replace(self.search.decoder, servo=model.servo)
            change = None
            # iLQG's next plan replaces the sampler's, and has gains of its own.
            is_new = force is not self._force and not self._settings.ilqg and not model.actions
            if is_new and (added := force - self._force).any():
                scale = model.space.scale
                change = disturbance_feedforward(model.engine.model, given.state, added, scale)
            self.search.advance(now - self.time, change)
            self._rounds.advance(model, now - self.time)
        self.time = now
        self._force = force
        return self.search

    def _next_memory(self, state: np.ndarray) -> Any:
        if self._task.update is None:
            return None
        engine = self.model.engine
        path = mocap_path(self._task.mocap, engine.model, state, self.model.substeps)
        initial = engine.snapshot(state, self.model.substeps, path)
        is_new_episode = state[0] < self._memory_time
        return next_memory(self._task, initial, None if is_new_episode else self.memory)

    def _note_times(self, seconds: float, rollouts: float, cost: float) -> None:
        """Watch for overruns. The `seconds` leave out a check of the timestep, which is rare."""
        times = TickTimes(seconds, rollouts, cost, self._edit_seconds, self._rounds.ilqg_seconds)
        self._edit_seconds = 0.0
        self._warn(self._overruns.warning(times, self.model.engine.backend.name), OVERRUN_LOGGER)
