"""What the planner's process and the window send each other."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mujoco
import numpy as np


class Goal(NamedTuple):
    """A place that can be dragged. Its `kind` is "param", "body", "geom" or "site"."""

    kind: str
    name: str
    position: np.ndarray
    radius: float


class Tick(NamedTuple):
    """One plan, and the control that was executed, for the plots."""

    time: float
    seconds: float
    terms: dict[str, float]
    ctrl: np.ndarray = np.empty(0)


class Push(NamedTuple):
    """A spring from a `point` in a body's frame to a `target`, as stiff as suits that `mass`."""

    body: int
    point: np.ndarray
    target: np.ndarray
    mass: float


class Request(NamedTuple):
    """The window's request to call the method `action` of the session or the playback."""

    action: str
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Scene:
    """The parts that never change: the task's name and period, the plant's model, the samplers.

    A recording has no samplers, and instead a `length` in seconds.
    """

    name: str
    period: float
    model: mujoco.MjModel
    samplers: tuple[str, ...] = ()
    length: float = 0.0


@dataclass(frozen=True, eq=False)
class Futures:
    """The controls [N, T, nu] of the plan and of some samples, from the flat state `start`.

    `model` is the planning model. It is left out while it stays the same. `mocap` is the path
    of the mocap bodies, if they move.
    """

    start: np.ndarray
    controls: np.ndarray
    dt: float
    model: mujoco.MjModel | None
    mocap: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """The flat `state` now, and the `ticks` since the last frame.

    `planned` has the times [T] and the controls [T, nu] of the newest plan.
    """

    state: np.ndarray
    is_paused: bool
    ticks: list[Tick]
    futures: Futures | None = None
    goals: list[Goal] = field(default_factory=list)
    weights: dict[str, float] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    sampler: str = ""
    sizes: dict[str, float] = field(default_factory=dict)
    planned: tuple[np.ndarray, np.ndarray] | None = None
    status: str = ""
    notice: str = ""
    position: float = 0.0
