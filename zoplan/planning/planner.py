"""One tick: sample control curves, roll them out, keep the best."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np
import torch
from numpy.typing import ArrayLike

from zoplan.actuation.disturbance_feedforward import disturbance_feedforward
from zoplan.estimation.activations import CarriedActivations
from zoplan.estimation.disturbance import Disturbance
from zoplan.estimation.followed import drives_since
from zoplan.estimation.last_command import LastCommand
from zoplan.physics.backends.torch_function import FunctionBackend
from zoplan.physics.model.state import State
from zoplan.physics.notices import said_so_far, sharing_warnings, warn_once
from zoplan.planning.anti_windup import anchor
from zoplan.planning.auto.defaults import with_defaults, within_limits
from zoplan.planning.auto.sample_count import calibrate
from zoplan.planning.decoder import Decoder
from zoplan.planning.nominal_trajectory import NominalTrajectory
from zoplan.planning.overruns import Overruns
from zoplan.planning.plan import Plan
from zoplan.planning.prior import Prior, prior_knots
from zoplan.planning.scoring import Scorer
from zoplan.planning.search import PlanSearch
from zoplan.planning.settings import Settings, resolve
from zoplan.planning.start import as_prior, first_controls
from zoplan.planning.tick_summary import summarise_tick
from zoplan.planning.torch_threads import TorchThreads
from zoplan.recording.recorder import Recorder
from zoplan.samplers.base import Sampler
from zoplan.tasks.task import Task, check_task, for_planning


class Planner:
    """Plans for a task, one tick per call. The first tick also compiles the model.

    An argument that is left out comes from `task.settings`, or else has the default shown here.
    Where that says "from the task", `settings` tells what was worked out.

    Args:
        task: What to achieve.
        sampler: A name, or a configured `zoplan.samplers.Sampler` ("multiscale", but "cem" where
            there are `options` for that).
        samples: Futures per iteration, or "auto" for as many as fit the task's control period on
            this machine, which takes a few seconds to measure (512).
        horizon: Seconds to look ahead (from the task).
        backend: "auto", "compiled", "mujoco" or "warp" ("auto").
        threads: For the rollouts (one per core). The actions do not depend on it.
        device: The torch device for sampling and costs. With "cuda" the rollouts run there too,
            unless another back end is named ("cpu").
        seed: The same seed gives the same actions (0).
        knots: Parameters per actuator (from the task).
        curve: "zero", "linear", "cubic" or "promp" ("linear", but "promp" for CAS-MORE).
        noise: The spread of new samples, where 1 is half an actuator's range. One number, or one
            per actuator (from the task).
        exploration: The least share of that spread at a new tick, for a named sampler (its own).
        overdrive: How far knots may go, where 1 is the end of an actuator's range. The controls
            are clipped, so more makes curves that stay at their limits and switch quickly
            (3 for "multiscale", else 1).
        iterations: Rounds of sampling per tick (1).
        timestep: Of the planning model, which may be coarser than the plant's (from the task).
        warm_start: Whether the knots "slide" as time passes, or are "refit" ("slide").
        kp, kd: One number each, or one per motor. With them, ProMP curves are joint references,
            which a PD law tracks at every physics step (none).
        contacts: What the planning model does with the costly pairs of geoms. "exact"
            keeps them, "capsules" fits capsules to the geoms, and "drop" ignores them ("exact").
        estimate_force: Whether a constant force that the model lacks, such as a payload's weight,
            is estimated from the robot's motion and applied in the rollouts (True).
        vary: What is uncertain, as in `{"mass": 0.2, "friction": (0.3, 1), "qvel": 0.05}` (none).
        draws: With `vary`, on how many models and starts each sample is rolled out (8).
        risk: What counts of those: their "mean", the "worst", or "cvar", which is the mean of the
            worst share `tail` ("mean", 0.25).
        options: Hyper-parameters by sampler name, as in `{"cem": {"momentum": 0.3}}`.
    """

    def __init__(
        self,
        task: Task,
        sampler: str | Sampler | None = None,
        samples: int | str | None = None,
        horizon: float | None = None,
        backend: str | None = None,
        threads: int | None = None,
        device: str | torch.device | None = None,
        seed: int | None = None,
        *,
        knots: int | None = None,
        curve: str | None = None,
        noise: float | Sequence[float] | None = None,
        exploration: float | None = None,
        overdrive: float | None = None,
        iterations: int | None = None,
        timestep: float | None = None,
        warm_start: str | None = None,
        kp: float | Sequence[float] | None = None,
        kd: float | Sequence[float] | None = None,
        contacts: str | None = None,
        estimate_force: bool | None = None,
        vary: Mapping[str, Any] | None = None,
        draws: int | None = None,
        risk: str | None = None,
        tail: float | None = None,
        options: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "task")}
        check_task(task)
        self._task = task
        chosen, said = with_defaults(task, resolve(task.settings, given)), said_so_far()
        self._fits_period: bool | None = None  # known only where it was measured
        if chosen.get("samples") == "auto":
            function = task.dynamics and FunctionBackend(task.dynamics, chosen.get("device", "cpu"))
            with sharing_warnings(said):
                chosen["samples"], self._fits_period = calibrate(
                    lambda count: Planner(task, **{**chosen, "samples": count}),
                    task.model,
                    task.control_dt,
                    function.step if function else mujoco.mj_step,
                )
        self._settings = Settings(**chosen)
        self._scorer = Scorer(task, self._settings, said)
        self._disturbance = Disturbance(
            self._scorer.source, task.control_dt, self._settings.estimate_force
        )
        self._overruns = Overruns(self._scorer, task.control_dt)
        self._last_plan: Plan | None = None
        self._memory: Any = None
        self._prior: Prior | None = None
        self._time, self._force = 0.0, self._disturbance.force
        self._last_command = LastCommand()
        self._activations = CarriedActivations()
        self._search: PlanSearch | None = None
        # What the sampler would refuse at the first tick is better refused now.
        self._new_search(self._scorer.engine.packer.pack(State()))

    @property
    def task(self) -> Task:
        """The task, whose `params`, `weights` and `mocap` may be changed between ticks."""
        return self._task

    @property
    def settings(self) -> Settings:
        """The arguments in force, as read-only attributes."""
        return self._settings

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._scorer.engine.backend.name

    @property
    def memory(self) -> Any:
        """What the task's `update` returned at the last tick. It is None after a reset."""
        return self._memory

    def reset(
        self,
        model: mujoco.MjModel | None = None,
        *,
        start: ArrayLike | Plan | str | Prior | None = None,
    ) -> None:
        """Forget the plan and the estimated force, and restart the seed.

        Args:
            model: The plant's model, whose values are adopted, all but its time step.
            start: Where the search starts: controls [nu], or [T, nu] over the horizon, another
                plan, a keyframe's name for its `ctrl`, a `ProMP` or a learnt skill. With `kp` and
                `kd`, arrays and ProMPs hold references. By default, the controls that carry the
                robot's weight.
        """
        prior = None if start is None else as_prior(start, self._scorer)
        if model is not None:
            self._scorer.adopt(model)
        self._prior, self._search = prior, None
        self._last_command = LastCommand()
        self._activations.last = None
        self._disturbance.reset()
        self._memory = None

    def act(self, state: State | mujoco.MjData | ArrayLike) -> np.ndarray:
        """Plan, and return the control to apply now, [nu]."""
        plan = self.plan(state)
        self._activations.is_held = True
        self._last_command.note(plan, action := plan.action(plan.time))
        return action

    def plan(self, state: State | mujoco.MjData | ArrayLike) -> Plan:
        """Improve the previous plan, moved on by the time that has passed, from `state`.

        With `Dynamics` that may be the plain vector, and is then one control period after the last.
        """
        if self._task.dynamics is not None and not isinstance(state, State | mujoco.MjData):
            now = 0.0 if self._search is None else self._time + self._scorer.dt
            state = State(time=now, qpos=state)
        engine, carried = self._scorer.engine, self._activations
        start, slices = engine.packer.pack(state), engine.packer.slices
        explain = functools.partial(drives_since, self._last_plan, state)
        self._last_plan = None  # in case the tick raises
        self._disturbance.observe(self._scorer.source, start.copy(), explain)
        self._last_command.fill(start, slices["ctrl"], state, self._scorer.source)
        carried.fill_in(start, state, engine.model, slices)
        start = self._disturbance.applied_to(start)
        self._last_plan = plan = self._tick(start, force=self._disturbance.force)
        carried.last, carried.is_held = plan._nominal, False
        if warning := self._overruns.warning(plan):
            warn_once(self._scorer.said, warning)
        return self._last_command.note(plan)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the same settings and model, and starts as after `reset`."""
        task, scorer = for_planning(self._task), self._scorer
        return _copy, (task, vars(self._settings), scorer.source, self._prior, scorer.said)

    def _tick(
        self,
        start: np.ndarray,
        budget: float = math.inf,
        restart: bool = False,
        force: np.ndarray | None = None,
        weight: np.ndarray | None = None,
    ) -> Plan:
        """From a flat state. It leaves out further iterations that would end after `budget`.

        `force` is the estimate among the state's applied forces, and `weight` [nu] is what a
        controller adds to the commands.
        """
        started, scorer = time.perf_counter(), self._scorer
        costs, rollout_seconds = list[torch.Tensor](), 0.0
        self._search = None if restart else self._search
        # A function's rollouts are torch's own work. Else its idle workers would take their cores.
        threads = 1 if self._task.dynamics is None else self._settings.threads
        with TorchThreads(threads), torch.inference_mode():
            memory = None if start[0] < self._time else self._memory
            search = self._caught_up(start, self._force if force is None else force)
            memory = scorer.remember(start, memory)
            if (window := scorer.window(start, weight)) is not None:
                anchor(search, window, start, scorer.engine.packer.slices)
            for done in range(1, self._settings.iterations + 1):
                scores = scorer.score(start, search.ask(), window)
                row = search.tell(scores.costs)
                costs.append(scores.costs)
                rollout_seconds += scores.rollout_seconds
                if (time.perf_counter() - started) * (done + 1) / done > budget:
                    break
            cost, terms, knots, failed = summarise_tick(costs, scores, row, search.best)
        self._memory = memory
        engine = scorer.engine
        violated = any(terms[name] for name, t in scores.terms.items() if t.is_constraint)
        if violated and cost < math.inf:  # it was ranked by something else
            cost = sum(terms[name] for name, t in scores.terms.items() if not t.is_constraint)
        return Plan(
            time=self._time,
            cost=cost,
            terms=terms,
            feasible=not violated and cost < math.inf,
            samples=done * self._settings.samples,
            failed=failed,
            all_failed=cost == math.inf,
            seconds=time.perf_counter() - started,
            rollout_seconds=rollout_seconds,
            _nominal=NominalTrajectory(
                engine.model,
                engine.packer,
                engine.step,
                start,
                search.decoder,
                search.curve,
                knots,
                scores.mocap,
                window,
            ),
        )

    def _caught_up(self, state: np.ndarray, force: np.ndarray) -> PlanSearch:
        """The search at the state's time. A clock that runs backwards means a new episode."""
        scorer, search, now = self._scorer, self._search, float(state[0])
        scorer.follow_edits()
        if search is None or search.decoder.space is not scorer.space or now < self._time:
            search = self._new_search(state)
        else:
            change = None
            if force is not self._force and (added := force - self._force).any():
                change = disturbance_feedforward(
                    scorer.engine.model, state, added, scorer.space.scale
                )
            search.advance(now - self._time, change)
        self._search, self._time, self._force = search, now, force
        return search

    def _new_search(self, state: np.ndarray) -> PlanSearch:
        settings, scorer, servo = self._settings, self._scorer, self._scorer.servo
        qvel = state[scorer.engine.packer.slices["qvel"]]
        given = self._prior if scorer.limits.torque_noise is None else None  # it holds references
        present = np.zeros((2, len(scorer.space.scale)))
        present[0] = first_controls(given, scorer, state)
        if servo is not None:
            present[1] = qvel[servo.qvel_index]
        overshoots = settings.overdrive > 1 or settings.curve == "promp"
        decoder = Decoder(scorer.space, servo, scorer.dt, scorer.steps, overshoots, settings.device)
        prior = functools.partial(prior_knots, given, scorer, state) if given else None
        return PlanSearch(within_limits(settings, scorer), decoder, present, prior)


def record_settings(
    recorder: Recorder, time: float, planner: Planner, controller: Mapping[str, Any] | None = None
) -> None:
    """Note what the planner's next tick will go by."""
    settings, task = vars(planner.settings), planner.task
    settings = settings if controller is None else settings | {"controller": controller}
    recorder.settings(time, settings=settings, weights=task.weights, params=task.params)


def _copy(
    task: Task,
    settings: dict[str, Any],
    model: mujoco.MjModel,
    prior: Prior | None,
    said: set[str] | None = None,
) -> Planner:
    with sharing_warnings(said):
        planner = Planner(task, **settings)
    planner.reset(model, start=prior)
    return planner
