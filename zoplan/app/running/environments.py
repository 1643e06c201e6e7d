"""Environments by their ids, and as the plants of the command line."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from zoplan.environments.environment import Transition
from zoplan.environments.environment_task import EnvironmentTask
from zoplan.errors import spelled

_ID = re.compile(r"[\w./:-]+-v\d+", re.IGNORECASE)


def is_environment_id(name: str) -> bool:
    """Return whether a name has the form of Gymnasium's ids, and is no file or folder."""
    return bool(_ID.fullmatch(name)) and not Path(name).expanduser().exists()


def environment_task(name: str) -> EnvironmentTask:
    """Return the task of getting the most of an environment's own reward."""
    try:
        import gymnasium
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"{name} needs Gymnasium: pip install gymnasium[mujoco]"
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            env = gymnasium.make(spelled(name, gymnasium.registry))
    except (gymnasium.error.Error, ImportError) as error:
        raise ValueError(
            f"Gymnasium cannot make {name!r}. {error} Another package's environment needs a task"
            " file that sets: task = zoplan.Agent(env, cost).task"
        ) from None
    return EnvironmentTask(env, None, None)


class EnvironmentPlant:
    """An environment at the start of an episode. The return is the sum of its own rewards.

    Attributes:
        has_ended: Whether the episode is over.
        first_observation, actions, transitions: The episode so far, if it `keeps_history`.
    """

    def __init__(self, task: EnvironmentTask, seed: int, keeps_history: bool) -> None:
        self._task = task
        self._keeps_history = keeps_history
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        """Begin another episode."""
        environment = self._task.environment
        self.first_observation: Any = environment.reset(seed)
        self.actions: list[np.ndarray] = []
        self.transitions: list[Transition] = []
        self.has_ended = False
        self.model = environment.model
        self.data = environment.data
        self._task.refresh()

    def step(self, action: np.ndarray) -> None:
        """Take one of the environment's steps with what the planner has chosen."""
        own = self._task.action_for(action)
        transition = self._task.environment.step(own)
        self.has_ended = transition.terminated or transition.truncated
        if self._keeps_history:
            self.actions.append(own)
            self.transitions.append(transition)
        self._task.refresh()

    def drive(self, acting: Callable[[], np.ndarray]) -> None:
        """Refuse, since nothing may change within an environment's step."""
        raise ValueError("An environment takes one action per step, so kp and kd cannot be used.")

    def episode_return(self) -> float:
        """Return the sum of the rewards so far."""
        return float(self.rewards().sum())

    def rewards(self) -> np.ndarray:
        """Return each step's reward."""
        return np.array([transition.reward for transition in self.transitions])
