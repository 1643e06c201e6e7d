"""Goals that move, at the times of the trajectories that are being judged."""

import operator
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories, undeferred
from zoplan.physics.model.timed import Timed, numbers, values_at

T = TypeVar("T")
_MOST_SEARCHED = 64  # a param with more entries than this is not searched for tensors
# A building block gets only points and a goal. It finds the times of the points here.
_JUDGED: ContextVar[Trajectories | None] = ContextVar("judged", default=None)


def judge(
    function: Callable[[Trajectories, dict[str, Any]], T],
    traj: Trajectories,
    params: Mapping[str, Any],
) -> T:
    """Call a cost or a reward. It gets each `Timed` among the params as its values, [T, ...]."""
    token = _JUDGED.set(traj)
    try:
        return function(traj, params_at(traj, params, slice(None)))
    finally:
        _JUDGED.reset(token)


def params_at(
    traj: Trajectories, params: Mapping[str, Any], entries: int | slice
) -> dict[str, Any]:
    """Return a copy of the params, with each tensor on the trajectories' device.

    Each `Timed` is replaced by its values at those entries. Other callables are left as they are.
    """
    found = dict(params)
    for name, value in found.items():
        if isinstance(value, Timed):
            values = values_at(value, _times(traj), f"The parameter {name!r}")[entries]
            found[name] = torch.tensor(values, dtype=traj._dtype, device=traj.failed.device)
        elif type(value) is not float:
            found[name] = _moved(value, traj.failed.device)
    return found


def _moved(value: Any, device: torch.device) -> Any:
    """Move the tensors in a value to the device. A container is copied only if one has to move."""
    if isinstance(value, Tensor):
        return value if value.device == device else value.to(device)
    if type(value) not in (list, tuple, dict) or len(value) > _MOST_SEARCHED:
        return value
    entries = list(value.values()) if isinstance(value, dict) else value
    moved = [_moved(entry, device) for entry in entries]
    if all(map(operator.is_, moved, entries)):
        return value
    return dict(zip(value, moved, strict=True)) if isinstance(value, dict) else type(value)(moved)


def goal_at(goal: Any, points: Tensor, time: Any, turns: bool = False) -> Any:
    """Evaluate a `Timed` or a function as [T, k], for points [N, T, k]. A fixed goal is kept."""
    if not callable(goal):
        return goal
    if time is not None:
        times = numbers(time[0] if np.ndim(time) == 2 else time, "time").ravel()
    elif (traj := _JUDGED.get()) is not None:
        times = _times(traj)
    else:
        raise ValueError("Outside a task's cost or reward, a goal that moves needs time=traj.time.")
    if points.shape[1:-1] != times.shape:
        raise ValueError(
            f"The goal moves over {len(times)} times, but the points are {list(points.shape)}."
            " Give the times of those points, as in time=traj.time[:, -5:]."
        )
    return values_at(goal, times, "The goal", turns).reshape(len(times), -1)


def _times(traj: Trajectories) -> np.ndarray:
    return undeferred(traj).time[0].cpu().numpy()
