"""One episode of a planner driving a plant in lock step."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

from zoplan.app.plants import Plant, follow, make_plant
from zoplan.errors import check_choice, check_integer, check_number
from zoplan.physics.state import StatePacker
from zoplan.planning.plan import Plan
from zoplan.planning.planner import Planner, record_settings
from zoplan.planning.settings import merge
from zoplan.recording.recorder import Recorder
from zoplan.tasks.loading import load_task
from zoplan.tasks.task import Task

MAX_STEPS = 10**7


@dataclass(frozen=True)
class Setup:
    """What a user changes about a task: planner settings, cost weights and parameters."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)

    def with_settings(self, **settings: Any) -> "Setup":
        """A copy in which those of `settings` that are not None take precedence."""
        return Setup(merge(self.settings, settings), self.weights, self.params)


def make_planner(name: str, setup: Setup, task: Task | None = None) -> Planner:
    """The planner for a task's name or path. A `task` that is loaded already is changed."""
    task = task or load_task(name)
    for key, value in setup.params.items():
        check_choice("parameter", key, task.params)
        task.params[key] = _like(task.params[key], value, f"The parameter {key!r}")
    task.weights.update(setup.weights)
    return Planner(task, **merge(setup.settings))


def _like(default: Any, value: Any, name: str) -> Any:
    """A value from a file, in the form of the one that it replaces."""
    if isinstance(default, float):
        check_number(name, value, ends="[]")
    if not isinstance(default, np.ndarray | torch.Tensor):
        return value
    array = np.array(value)
    if array.shape != default.shape or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numbers of shape {list(default.shape)}, not {value!r}.")
    return array if isinstance(default, np.ndarray) else default.new_tensor(value)


def run_episode(
    name: str,
    setup: Setup,
    steps: int,
    on_tick: Callable[[], None] = lambda: None,
    task: Task | None = None,
    record: Path | None = None,
) -> dict[str, Any]:
    """Run an episode, whose start the planner's seed also chooses, and summarise it."""
    check_integer("steps", steps, 1, MAX_STEPS)
    planner = make_planner(name, setup, task)
    plant = make_plant(name, planner.task, planner.settings.seed, steps)
    started = perf_counter()
    planner.reset(plant.model)
    planner.plan(plant.data)  # compiles, as one would before switching a robot on
    planner.reset()
    startup = perf_counter() - started
    with recording(record, name, plant, planner.task) as recorder:
        summary = _drive(name, planner, plant, steps, on_tick, recorder) | {"startup_s": startup}
        if recorder is not None:
            recorder.state(StatePacker(plant.model).flatten(plant.data))
            recorder.result(plant.data.time, summary, plant.rewards().tolist())
    return summary


def recording(
    path: Path | None, name: str, plant: Plant, task: Task
) -> contextlib.AbstractContextManager[Recorder | None]:
    """A recorder for a plant in lock step, if there is a path."""
    if path is None:
        return contextlib.nullcontext()
    return Recorder(path, name, plant.model, task.control_dt, is_lossless=True)


def record_tick(recorder: Recorder, planner: Planner, plan: Plan, action: np.ndarray) -> None:
    """The state that the plan was made from, and all that came of it."""
    record_settings(recorder, plan.time, planner)
    recorder.state(plan._course.start)
    recorder.plan(plan.time, plan)
    recorder.command(plan.time, action)
    if recorder.wants_prediction(plan.time):
        recorder.prediction(plan.time, plan.times, plan.qpos)


def _drive(
    name: str,
    planner: Planner,
    plant: Plant,
    steps: int,
    on_tick: Callable[[], None],
    recorder: Recorder | None,
) -> dict[str, Any]:
    task, settings = planner.task, planner.settings
    milliseconds, in_rollouts, failed = np.empty(steps), 0.0, 0
    for tick in range(steps):
        started = perf_counter()
        plan = planner.plan(plant.data)
        action = plan.action(plan.time)
        milliseconds[tick] = 1000 * (perf_counter() - started)
        in_rollouts += 1000 * plan.rollout_seconds
        failed += plan.failed
        if recorder is not None:
            record_tick(recorder, planner, plan, action)
        follow(plant, plan, action, settings.kp is not None)
        on_tick()
    return {
        "task": name,
        "return": plant.episode_return(),
        "steps": steps,
        "seed": settings.seed,
        "sampler": settings.sampler
        if isinstance(settings.sampler, str)
        else repr(settings.sampler),
        "backend": planner.backend,
        "samples": settings.samples,
        "iterations": settings.iterations,
        "draws": settings.rollouts // settings.samples,
        "horizon": settings.horizon,
        "control_dt": task.control_dt,
        "plan_ms_median": float(np.median(milliseconds)),
        "plan_ms_p99": float(np.quantile(milliseconds, 0.99)),
        "plan_ms_max": float(milliseconds.max()),
        "overruns": int((milliseconds > 1000 * task.control_dt).sum()),
        "rollout_share": in_rollouts / float(milliseconds.sum()),
        "failed_samples": failed,
    }
