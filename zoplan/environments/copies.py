"""A copy of an environment, to try actions on while the user's own stays untouched.

`copy.deepcopy` will not do. It builds Gymnasium's environments anew from their arguments, which
loses every later change, and it makes Meta-World's share their attributes.
"""

import contextlib
import copy
import gc
import random
import warnings
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from zoplan.environments.environment import Environment, attributes, has_base, is_physics, layers

# These wrappers cannot change an action, but some of them render or write files.
_PASSIVE = (
    *("ObservationWrapper", "RewardWrapper", "TimeLimit", "PassiveEnvChecker", "OrderEnforcing"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "DataCollector", "Monitor"),
)
_FOR_DISPLAY = ("Renderer", "MujocoRenderer", "BaseRender", "Handle")


@contextlib.contextmanager
def copy_of(original: Environment) -> Iterator[Environment]:
    """Give a copy. What it draws from the global random generators is undone afterwards."""
    states = (np.random.get_state(), random.getstate())  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            yield Environment(_copied(original.env))
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def _copied(env: Any) -> Any:
    memo: dict[int, Any] = {}
    kept = [layer for layer in layers(env) if not has_base(layer, *_PASSIVE)]
    for layer in kept:
        for value in filter(is_physics, attributes(layer).values()):
            _copy_physics(value, memo)
    rebuilt = [*kept, *_mjcf_elements(kept)]
    memo |= {id(each): object.__new__(type(each)) for each in rebuilt}
    for layer in reversed(layers(env)):
        if id(layer) not in memo:
            memo[id(layer)] = memo[id(layer.env)]
    for each in rebuilt:
        for name, value in attributes(each).items():
            own = None if name == "render_mode" else _copied_value(value, memo)
            object.__setattr__(memo[id(each)], name, own)
    return memo[id(env)]


def _mjcf_elements(kept: list[Any]) -> list[Any]:
    """Return the elements of a composed dm_control model, which refuse to be copied one by one."""
    seen: dict[int, Any] = {}
    waiting = [layer for layer in kept if type(layer).__module__.startswith("dm_control.composer")]
    while waiting:
        value = waiting.pop()
        is_own = type(value).__module__.startswith("dm_control") and not is_physics(value)
        if id(value) not in seen and (is_own or isinstance(value, dict | list | tuple | set)):
            seen[id(value)] = value
            waiting += gc.get_referents(value)
    of_mjcf = (each for each in seen.values() if type(each).__module__.startswith("dm_control.mjcf"))
    return [each for each in of_mjcf if not isinstance(each, tuple)]


def _copy_physics(physics: Any, memo: dict[int, Any]) -> None:
    if id(physics) in memo:
        return
    if not isinstance(physics, mujoco.MjData):
        memo[id(physics)] = physics.copy(share_model=False)
        return
    if id(physics.model) not in memo:
        memo[id(physics.model)] = copy.copy(physics.model)
    model = memo[id(physics.model)]
    memo[id(physics)] = mujoco.MjData(model)
    mujoco.mj_copyData(memo[id(physics)], model, physics)


def _copied_value(value: Any, memo: dict[int, Any]) -> Any:
    """Return a deep copy. What cannot be copied, such as a module or a window, is shared."""
    if has_base(value, *_FOR_DISPLAY):
        return value
    if isinstance(value, mujoco.MjSpec):
        return value.copy()
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, copy.Error, RecursionError, NotImplementedError):
        memo.pop(id(value), None)  # it may hold a container that is only half filled
        return value
