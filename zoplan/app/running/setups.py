"""What a user changes about a task, and the planner that results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from zoplan.app.running.environments import environment_task, is_environment_id
from zoplan.app.running.params import set_param
from zoplan.planning.planner import Planner
from zoplan.planning.settings import merge
from zoplan.tasks.loading import load_task
from zoplan.tasks.task import Task


@dataclass(frozen=True)
class Setup:
    """What a user changes about a task: planner settings, cost weights and parameters."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)

    def with_settings(self, **settings: Any) -> "Setup":
        """Return a copy with these settings. A setting that is None keeps its value."""
        return Setup(merge(self.settings, settings), self.weights, self.params)


def load(name: str) -> Task:
    """Return the task with that name or path, or that of the environment with that id."""
    return environment_task(name) if is_environment_id(name) else load_task(name)


def make_planner(name: str, setup: Setup, task: Task | None = None) -> Planner:
    """Return the planner for a task's name or path. A given `task` is changed in place."""
    task = task or load(name)
    for key, value in setup.params.items():
        set_param(task.params, key, value)
    task.weights.update(setup.weights)
    return Planner(task, **merge(setup.settings))
