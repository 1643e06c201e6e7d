"""One tick: sample control curves, roll them out, keep the best."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.curves.spline import DEGREES, Spline
from zoplan.physics.simulator import Simulator
from zoplan.physics.state import State
from zoplan.physics.trajectories import Trajectories
from zoplan.planning.controls import ControlSpace, resting_controls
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
        self._times = self._scorer.dt * np.arange(self._scorer.steps)
        self._time: float | None = None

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
        return self._scorer.simulator.backend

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
        scorer = self._scorer
        state = scorer.packer.unpack(scorer.packer.pack(state))
        with _one_torch_thread(), torch.inference_mode():
            self._catch_up(state)
            basis = self._tensor(self._curve.basis(self._times))
            rounds = [self._iterate(state, basis) for _ in range(self._settings.iterations)]
            scores, row = rounds[-1]
            values = torch.stack([scores.costs, *scores.terms.values()])[:, row].tolist()
            failed = sum(int(scores.costs.isinf().sum()) for scores, _ in rounds)
            knots = self._best.cpu().numpy().astype(np.float64).reshape(self._curve.knots, -1)
        controls = functools.partial(_controls_at, self._curve, knots, scorer.space)
        return Plan(
            time=state.time,
            cost=values[0],
            terms=MappingProxyType(dict(zip(scores.terms, values[1:], strict=True))),
            samples=len(rounds) * len(scores.costs),
            failed=failed,
            all_failed=values[0] == math.inf,
            seconds=time.perf_counter() - started,
            rollout_seconds=sum(scores.rollout_seconds for scores, _ in rounds),
            _controls=controls,
            _predict=functools.partial(
                _predict, scores.model, state, controls, self._times, scorer.substeps
            ),
        )

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(np.float32)).to(self._settings.device)

    def _catch_up(self, state: State) -> None:
        """Bring the search to the state's time. A clock that runs backwards means a new episode."""
        space = self._scorer.space
        if self._scorer.follow_edits() and not space.equals(self._scorer.space):
            self._time = None
        if self._time is None or state.time < self._time:
            self._begin(state)
        else:
            self._curve, by_knot = self._curve.advanced(state.time - self._time)
            matrix = None
            if by_knot is not None:
                matrix = self._tensor(np.kron(by_knot, np.eye(len(space.scale))))
                self._best = self._sampler.clip(matrix @ self._best)
            self._sampler.shift(matrix)
        self._time = state.time

    def _begin(self, state: State) -> None:
        settings, scorer, space = self._settings, self._scorer, self._scorer.space
        slides = settings.warm_start == "slide"
        horizon = scorer.steps * scorer.dt
        self._curve = Spline(DEGREES[settings.curve], settings.knots, horizon, slides)
        resting = resting_controls(scorer.simulator.model, np.asarray(state.qpos))
        mean, low, high = (
            self._tensor(np.tile(space.normalise(ctrl), settings.knots))
            for ctrl in (resting, space.low, space.high)
        )
        self._sampler.reset(
            mean, settings.noise, settings.samples - 1, seed=settings.seed, bounds=(low, high)
        )
        self._best = self._sampler.clip(mean)
        self._centre, self._scale = (self._tensor(a)[:, None] for a in (space.centre, space.scale))

    def _iterate(self, state: State, basis: Tensor) -> tuple[Scores, int]:
        # The current plan goes first, so that it wins every tie.
        candidates = torch.cat([self._best[:, None], self._sampler.ask().T], dim=1)  # [d, N]
        knots, samples = basis.shape[1], candidates.shape[1]
        values = (candidates.view(knots, -1, samples) * self._scale).add_(self._centre)
        ctrl = (basis @ values.view(knots, -1)).view(len(basis), -1, samples).permute(2, 0, 1)
        scores = self._scorer.score(state, ctrl)
        self._sampler.tell(scores.costs[1:])
        row = int(scores.costs.argmin())
        self._best = candidates[:, row].clone()
        return scores, row


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """torch's idle workers spin, and would take cores from the rollouts."""
    found = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(found)


def _controls_at(
    curve: Spline, knots: np.ndarray, space: ControlSpace, times: np.ndarray
) -> np.ndarray:
    return space.controls(curve.basis(times) @ knots)


def _predict(
    model: mujoco.MjModel,
    state: State,
    controls: Callable[[np.ndarray], np.ndarray],
    times: np.ndarray,
    substeps: int,
) -> Trajectories:
    return Simulator(model, "mujoco", 1).rollout(state, controls(times)[None], substeps=substeps)
