"""A copy of an environment, to try actions on while the user's own stays untouched.

`copy.deepcopy` will not do. It builds Gymnasium's environments anew from their arguments, which
loses every later change, and it makes Meta-World's share their attributes.
"""

import contextlib
import copy
import gc
import random
import types
import warnings
import weakref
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
    states = (np.random.get_state(), random.getstate())
    try:
        with warnings.catch_warnings(action="ignore"):
            yield Environment(_copied(original.env))
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def _copied(env: Any) -> Any:
    memo: dict[int, Any] = {}
    kept = [layer for layer in layers(env) if not has_base(layer, *_PASSIVE)]
    for layer in kept:
        for value in filter(is_physics, attributes(layer).values()):
            _copy_physics(value, memo)
    rebuilt = [*kept, *_composed_parts(kept)]
    memo |= {id(each): object.__new__(type(each)) for each in rebuilt}
    for layer in reversed(layers(env)):
        if id(layer) not in memo:
            memo[id(layer)] = memo[id(layer.env)]
    for each in rebuilt:
        blank = memo[id(each)]
        for name, value in attributes(each).items():
            own = None if name == "render_mode" else _copied_value(value, memo)
            if isinstance(getattr(type(each), name, None), types.MemberDescriptorType):
                object.__setattr__(blank, name, own)  # a slot
            else:
                vars(blank)[name] = own
    return memo[id(env)]


def _composed_parts(kept: list[Any]) -> list[Any]:
    """Return the objects behind dm_control's composed environments. They refuse a plain copy."""
    seen: dict[int, Any] = {}
    waiting = [layer for layer in kept if type(layer).__module__.startswith("dm_control.composer")]
    while waiting:
        value = waiting.pop()
        is_of_package = type(value).__module__.startswith("dm_control") and not is_physics(value)
        is_part = is_of_package or has_base(value, "Task", "Entity")
        if id(value) not in seen and (is_part or isinstance(value, dict | list | tuple | set)):
            seen[id(value)] = value
            waiting += gc.get_referents(value)
    return [each for each in seen.values() if type(each).__new__ is object.__new__]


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
    if has_base(value, *_FOR_DISPLAY) or isinstance(value, weakref.ProxyTypes):
        return value
    if isinstance(value, mujoco.MjSpec):
        return value.copy()
    known = len(memo)
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, copy.Error, RecursionError, NotImplementedError):
        for key in list(memo)[known:]:  # these copies may be only half filled
            del memo[key]
        return value
