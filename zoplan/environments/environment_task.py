"""A task whose plant is an environment."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any

import mujoco
import numpy as np
import torch

from zoplan.environments.action_rule import ActionRule, find_rule
from zoplan.environments.agreement import check_agreement
from zoplan.environments.copies import copy_of
from zoplan.environments.environment import Environment
from zoplan.environments.own_rewards import own_reward
from zoplan.errors import UnsupportedModelError
from zoplan.physics.model.watch import ModelWatch
from zoplan.tasks.task import Cost, Task

Params = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
_RESETS = 3  # of the copy, to learn which values of the model a reset changes


class EnvironmentTask(Task):
    """A task on an environment's own model. `Agent` explains the arguments.

    A copy of it, or a pickle, is a plain `Task`.
    """

    def __init__(
        self, env: Any, cost: Cost | None, params: Params | None, **arguments: Any
    ) -> None:
        self.environment = environment = Environment(env)
        if not (params is None or callable(params) or isinstance(params, Mapping)):
            raise TypeError(f"params must be a dict, or a function of the env, not {params!r}.")
        rule, edited = _examined(environment, arguments.pop("actions", None))
        own: dict[str, Any] = (
            own_reward(environment, rule.repeats) if cost is None else {"cost": cost}
        )
        fixed = {} if callable(params) else dict(params or {})
        self._rule = rule
        self._params_of = params if callable(params) else None
        self._follows_goal = "goal" not in fixed
        own["params"] = own.get("params", {}) | fixed
        # The model is the plant's own, so there is no force that it lacks.
        arguments["settings"] = {"estimate_force": False, **arguments.get("settings", {})}
        self._watch: ModelWatch | None = None
        super().__init__(
            self._own_model(), control_dt=rule.dt, actions=rule.actions, **own | arguments
        )
        self.expected_edits = [rule.narrowed(model) for model in edited]
        # A planner derives its settings from the cost. Before a first reset there may be no params.
        with contextlib.suppress(Exception):
            self.refresh()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        own = ("environment", "_rule", "_params_of", "_follows_goal", "_watch")
        return object.__new__, (Task,), {n: v for n, v in vars(self).items() if n not in own}

    def refresh(self) -> None:
        """Take the environment's present model and goal, and the params that follow from it."""
        environment = self.environment
        if self._watch is None or self._watch.model is not environment.model:
            self.model = self._own_model()
        elif (edit := self._watch.take_edit()) is not None:
            edit.write_to(self.model)
        if self._follows_goal and (goal := environment.goal) is not None:
            self.params["goal"] = torch.tensor(goal, dtype=torch.float32)
        if self._params_of is not None:
            self.params.update(self._params_of(environment.env))

    def action_for(self, chosen: np.ndarray) -> np.ndarray:
        """Return the member of the action space for what a planner has chosen."""
        return self.environment.action(self._rule.action_for(chosen))

    def _own_model(self) -> mujoco.MjModel:
        """Return the environment's model, or a copy with narrower controls that follows it."""
        model = self.environment.model
        if self._rule.ctrlrange is None:
            return model
        self._watch = ModelWatch(model)
        return self._rule.narrowed(model)


def _examined(environment: Environment, actions: Any) -> tuple[ActionRule, list[mujoco.MjModel]]:
    """Return the rule of the actions, and models with the edits that resets make."""
    name = type(environment.core).__name__
    if actions is not None and len(getattr(actions, "low", ())) != len(environment.low):
        raise ValueError(
            f"actions must be a zoplan.Actions with {len(environment.low)} actions, as {name} has."
        )
    with copy_of(environment) as trial:
        edited = []
        for seed in range(_RESETS):
            watch = ModelWatch(trial.model)
            trial.reset(seed)
            if watch.model is not trial.model or watch.changed():
                edited.append(copy.copy(trial.model))
        try:
            rule = find_rule(trial, actions)
            trial.reset(_RESETS)
            check_agreement(trial, rule)
        except ValueError as error:
            raise UnsupportedModelError(f"An agent cannot follow {name}. {error}") from error
    return rule, edited
