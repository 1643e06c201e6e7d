"""One face on the environments of Gymnasium and dm_control. It imports neither."""

import collections
from typing import Any, NamedTuple

import mujoco
import numpy as np

_UNBOUNDED = 1e9  # dm_control writes MuJoCo's largest number for no bound


class Transition(NamedTuple):
    """What one step of an environment gives."""

    observation: Any
    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]


class Environment:
    """An environment `env` with all its wrappers.

    Attributes:
        core: The environment inside the wrappers.
        low, high: The bounds of its actions, flat, [A].
    """

    def __init__(self, env: Any) -> None:
        if not is_environment(env):
            raise TypeError(f"env must be an environment of Gymnasium or dm_control, not {env!r}.")
        if has_base(env, "VectorEnv"):
            raise ValueError("An agent takes one environment, and no vector of them.")
        self.env = env
        self.is_gymnasium = hasattr(env, "action_space")
        self._owner, self._attribute = _physics_of(env)
        self.core = env.unwrapped if self.is_gymnasium else self._owner
        self._space = space = env.action_space if self.is_gymnasium else env.action_spec()
        names = ("low", "high") if self.is_gymnasium else ("minimum", "maximum")
        if not all(hasattr(space, name) for name in names) or np.dtype(space.dtype).kind != "f":
            raise ValueError(f"The actions must be a box of real numbers, not {space!r}.")
        ends = np.array([np.broadcast_to(getattr(space, n), space.shape).ravel() for n in names])
        self.low, self.high = np.where(abs(ends) < _UNBOUNDED, ends, [[-np.inf], [np.inf]])

    @property
    def data(self) -> mujoco.MjData:
        """The present data. Some environments make a new one at every reset."""
        physics = getattr(self._owner, self._attribute)
        return physics if isinstance(physics, mujoco.MjData) else physics.data.ptr

    @property
    def model(self) -> mujoco.MjModel:
        """The present model."""
        physics = getattr(self._owner, self._attribute)
        return physics.model if isinstance(physics, mujoco.MjData) else physics.model.ptr

    @property
    def goal(self) -> np.ndarray | None:
        """The goal that Meta-World or Gymnasium-Robotics keeps outside of the model, if any."""
        own = vars(self.core)
        goal = own.get("_target_pos" if has_base(self.core, "SawyerXYZEnv") else "goal")
        return goal if isinstance(goal, np.ndarray) and goal.size else None

    def action(self, values: np.ndarray) -> np.ndarray:
        """Return flat values as a member of the action space."""
        space = self._space
        return np.clip(values, self.low, self.high).astype(space.dtype).reshape(space.shape)

    def reset(self, seed: int | None = None) -> Any:
        """Begin an episode, and return its first observation. dm_control takes no seed here."""
        return self.env.reset(seed=seed)[0] if self.is_gymnasium else self.env.reset().observation

    def step(self, action: np.ndarray) -> Transition:
        """Take one of the environment's own steps."""
        result = self.env.step(action)
        if self.is_gymnasium:
            observation, reward, terminated, truncated, info = result
            return Transition(observation, float(reward), bool(terminated), bool(truncated), info)
        terminated = result.last() and result.discount == 0
        truncated = result.last() and not terminated
        return Transition(result.observation, float(result.reward or 0), terminated, truncated, {})


def is_environment(value: Any) -> bool:
    """Return whether a value is an environment or a wrapper of one."""
    return has_base(value, "Env", "Environment", "VectorEnv")


def has_base(value: Any, *names: str) -> bool:
    """Return whether a value's class, or one that it derives from, has one of these names."""
    return any(each.__name__ in names for each in type(value).__mro__)


def layers(env: Any) -> list[Any]:
    """Return an environment and all that are inside it, outermost first."""
    found: dict[int, Any] = {}
    waiting = collections.deque([env])
    while waiting:
        if id(layer := waiting.popleft()) not in found:
            found[id(layer)] = layer
            waiting.extend(filter(is_environment, attributes(layer).values()))
    return list(found.values())


def attributes(value: Any) -> dict[str, Any]:
    """Return an object's own attributes, also those in slots, without asking any wrapped object."""
    state: Any = object.__getstate__(value)
    parts = state if isinstance(state, tuple) else [state]
    return {name: each for part in parts for name, each in (part or {}).items()}


def is_physics(value: Any) -> bool:
    """Return whether a value is MuJoCo's data, or dm_control's wrapper of it."""
    return isinstance(value, mujoco.MjData) or has_base(value, "Physics")


def _physics_of(env: Any) -> tuple[Any, str]:
    """Return the innermost layer that has a simulation, and the name of that attribute."""
    for layer in reversed(layers(env)):
        if names := [name for name, value in attributes(layer).items() if is_physics(value)]:
            return layer, "data" if "data" in names else names[0]
    raise ValueError(f"{env} has no MuJoCo simulation, so there is no model to plan with.")
