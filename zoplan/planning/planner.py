"""One tick: sample control curves, roll them out, keep the best."""

import functools
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.curves.spline import DEGREES, Spline
from zoplan.physics.backend import Request
from zoplan.physics.channels import state_channel
from zoplan.physics.controls import Basis, Controls
from zoplan.physics.engine import Engine
from zoplan.physics.state import State
from zoplan.physics.trajectories import Trajectories
from zoplan.planning.control_space import ControlSpace, resting_controls
from zoplan.planning.plan import Plan
from zoplan.planning.scoring import Scorer, Scores
from zoplan.planning.settings import Settings, merge
from zoplan.samplers.base import Sampler
from zoplan.tasks.task import Task


class Planner:
    """Plans for a task, one tick per call. The first tick also compiles the model.

    An argument that is left out comes from `task.settings`, or else has the default shown here.

    Args:
        task: What to achieve.
        sampler: A name, or a configured `zoplan.samplers.Sampler` ("cem").
        samples: Futures per iteration (512).
        horizon: Seconds to look ahead (1.0).
        backend: "auto", "compiled" or "mujoco" ("auto").
        threads: For the rollouts (one per core). The actions do not depend on it.
        device: The torch device for sampling and costs ("cpu").
        seed: The same seed gives the same actions (0).
        knots: Parameters per actuator (8).
        curve: "zero", "linear" or "cubic" ("linear").
        noise: The spread of new samples, where 1 is half an actuator's range (0.5).
        overdrive: How far knots may go, where 1 is the end of an actuator's range. The controls
            are clipped, so more makes curves that stay at their limits and switch quickly (1.0).
        iterations: Rounds of sampling per tick (1).
        timestep: Of the planning model, which may be coarser than the plant's (the task's).
        warm_start: Whether the knots "slide" as time passes, or are "refit" ("slide").
        options: Hyper-parameters by sampler name, as in `{"cem": {"momentum": 0.3}}`.
    """

    def __init__(
        self,
        task: Task,
        sampler: str | Sampler | None = None,
        samples: int | None = None,
        horizon: float | None = None,
        backend: str | None = None,
        threads: int | None = None,
        device: str | torch.device | None = None,
        seed: int | None = None,
        *,
        knots: int | None = None,
        curve: str | None = None,
        noise: float | None = None,
        overdrive: float | None = None,
        iterations: int | None = None,
        timestep: float | None = None,
        warm_start: str | None = None,
        options: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "task")}
        if not isinstance(task, Task):
            raise TypeError(f"task must be a zoplan.Task, such as load_task() gives, not {task!r}.")
        self._task = task
        self._settings = Settings(**merge(task.settings, given))
        self._sampler = self._settings.new_sampler()
        self._scorer = Scorer(task, self._settings)
        self._time: float | None = None
        self._curve: Spline

    @property
    def task(self) -> Task:
        """The task, whose `params` and `weights` may be changed between ticks."""
        return self._task

    @property
    def settings(self) -> Settings:
        """The arguments in force, as read-only attributes."""
        return self._settings

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._scorer.engine.backend.name

    def reset(self, model: mujoco.MjModel | None = None) -> None:
        """Forget the plan and restart the seed. Adopt `model`'s values, all but its time step."""
        if model is not None:
            self._scorer.adopt(model)
        self._time = None

    def act(self, state: State | mujoco.MjData) -> np.ndarray:
        """Plan, and return the control to apply now, [nu]."""
        plan = self.plan(state)
        return plan.action(plan.time)

    def plan(self, state: State | mujoco.MjData) -> Plan:
        """Improve the previous plan, moved on by the time that has passed, from `state`."""
        started = time.perf_counter()
        scorer, iterations = self._scorer, self._settings.iterations
        start = scorer.engine.packer.pack(state)
        failed, rollout_seconds = 0, 0.0
        with _one_torch_thread(), torch.inference_mode():
            self._catch_up(start)
            basis = _basis(self._curve, scorer.dt, scorer.steps)
            for _ in range(iterations):
                scores, candidates = self._iterate(start, basis)
                costs = scores.costs.cpu().numpy()
                row = int(costs.argmin())
                self._best = candidates[:, row]
                failed += int(np.count_nonzero(costs == math.inf))
                rollout_seconds += scores.rollout_seconds
            terms = {name: float(term.cpu().numpy()[row]) for name, term in scores.terms.items()}
            knots = self._best.cpu().numpy().astype(np.float64).reshape(self._curve.knots, -1)
        predict = (scorer.engine.model, start, scorer.substeps, scorer.space, basis, knots)
        return Plan(
            time=float(start[0]),
            cost=float(costs[row]),
            terms=MappingProxyType(terms),
            samples=iterations * len(costs),
            failed=failed,
            all_failed=bool(costs[row] == math.inf),
            seconds=time.perf_counter() - started,
            rollout_seconds=rollout_seconds,
            _action=functools.partial(_action, self._curve, scorer.space, basis, knots),
            _predict=functools.partial(_predict, *predict),
        )

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(np.float32)).to(self._settings.device)

    def _catch_up(self, state: np.ndarray) -> None:
        """Bring the search to the state's time. A clock that runs backwards means a new episode."""
        space, now = self._scorer.space, float(state[0])
        if self._scorer.follow_edits() and not space.equals(self._scorer.space):
            self._time = None
        if self._time is None or now < self._time:
            self._begin(state)
        else:
            self._curve, by_knot = self._curve.advanced(now - self._time)
            matrix = None
            if by_knot is not None:
                matrix = torch.kron(self._tensor(by_knot), self._identity)
                self._best = self._sampler.clip(matrix @ self._best)
            self._sampler.shift(matrix)
        self._time = now

    def _begin(self, state: np.ndarray) -> None:
        settings, scorer, space = self._settings, self._scorer, self._scorer.space
        slides = settings.warm_start == "slide"
        horizon = scorer.steps * scorer.dt
        self._curve = Spline(DEGREES[settings.curve], settings.knots, horizon, slides)
        resting = resting_controls(scorer.engine.model, state[scorer.engine.packer.slices["qpos"]])
        mean, low, high = (
            self._tensor(np.tile(space.normalise(ctrl), settings.knots))
            for ctrl in (resting, space.low, space.high)
        )
        bounds = (settings.overdrive * low, settings.overdrive * high)
        self._sampler.reset(
            mean, settings.noise, settings.samples - 1, seed=settings.seed, bounds=bounds
        )
        limits = (self._tensor(space.low), self._tensor(space.high))
        self._limits = limits if settings.overdrive > 1 else None
        self._best = self._sampler.clip(mean)
        self._identity = self._tensor(np.eye(len(space.scale)))
        self._centre, self._scale = (self._tensor(a)[:, None] for a in (space.centre, space.scale))

    def _iterate(self, state: np.ndarray, basis: Basis) -> tuple[Scores, Tensor]:
        """One round, and its candidates [d, N]. The current plan is first, so it wins any tie."""
        candidates = torch.cat([self._best[:, None], self._sampler.ask().T], dim=1)
        knots = candidates.view(self._curve.knots, -1, candidates.shape[1])
        if not self._scorer.space.is_identity:
            knots = torch.addcmul(self._centre, knots, self._scale)
        scores = self._scorer.score(state, Controls(knots.permute(2, 0, 1), basis, self._limits))
        self._sampler.tell(scores.costs[1:])
        return scores, candidates


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """torch's idle workers spin, and would take cores from the rollouts."""
    found = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(found)


@functools.lru_cache(maxsize=256)
def _basis(curve: Spline, dt: float, steps: int) -> Basis:
    return Basis(curve.basis(dt * np.arange(steps)))


def _action(
    curve: Spline, space: ControlSpace, basis: Basis, knots: np.ndarray, delay: float
) -> np.ndarray:
    weights = curve.basis(np.array([delay])) if delay > 0 else basis.weights
    return space.controls(weights[0] @ knots)


def _predict(
    model: mujoco.MjModel,
    state: np.ndarray,
    substeps: int,
    space: ControlSpace,
    basis: Basis,
    knots: np.ndarray,
) -> Trajectories:
    controls = Controls(torch.from_numpy(space.controls(basis.weights @ knots))[None])
    channels = frozenset(map(state_channel, ("qpos", "qvel")))
    return Engine(model, "mujoco", threads=1).rollout(Request(state, controls, substeps, channels))
