"""The controller's settings, checked once."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoplan.bounds import as_ends
from zoplan.errors import check_flag, check_number, layered, settle_choice
from zoplan.estimation.filter.estimator import Estimator
from zoplan.planning.planner import Planner
from zoplan.robots.robot import Robot

MAX_SECONDS = 10.0  # for the delay and the timeouts, since a prediction may have to span them


@dataclass(frozen=True, eq=False)
class Options:
    """Every argument of `Controller` but the planner. `Controller` explains them."""

    state_timeout: float
    plan_timeout: float
    delay: float = 0.0
    safe: str = "damp"
    safe_gains: Any = None
    feedback: Any = None
    bounds: Any = None
    rate_limit: Any = None
    robot: Robot | None = None
    feedforward: str = "none"
    predict: bool = True
    process: bool = False
    record: str | os.PathLike[str] | None = None
    stop_timeout: float = 3.0
    drives_add_gravity: bool = False
    estimator: Estimator | None = None
    lockstep: bool = False

    def __post_init__(self) -> None:
        check_number("delay", self.delay, 0, MAX_SECONDS, "[]")
        check_number("state_timeout", self.state_timeout, 0, MAX_SECONDS, "(]")
        check_number("plan_timeout", self.plan_timeout, 0, MAX_SECONDS, "(]")
        check_number("stop_timeout", self.stop_timeout, 0, MAX_SECONDS, "[]")
        settle_choice(self, "safe", "safe command", ("hold", "damp", "zero"))
        settle_choice(self, "feedforward", "feedforward", ("none", "gravity", "inverse-dynamics"))
        if self.feedforward != "none" and not isinstance(self.robot, Robot):
            raise ValueError(f"feedforward needs robot=load_urdf(...), not {self.robot!r}.")
        check_flag("drives_add_gravity", self.drives_add_gravity)
        check_flag("predict", self.predict)
        check_flag("process", self.process)
        check_flag("lockstep", self.lockstep)
        if not isinstance(self.estimator, Estimator | None):
            raise ValueError(f"estimator must be a zoplan.Estimator, not {self.estimator!r}.")
        if not isinstance(self.record, str | os.PathLike | None):
            raise ValueError(f"record must be the path of a new file, not {self.record!r}.")


def choose_options(planner: Planner, given: Mapping[str, Any]) -> Options:
    """Take each option from `given`, or else from the task's settings, or else the default."""
    period = planner.task.control_dt
    horizon = planner.settings.horizon
    chosen = {
        "state_timeout": min(MAX_SECONDS, max(0.1, 4 * period)),
        "plan_timeout": min(MAX_SECONDS, max(min(0.5, horizon / 2), 5 * period)),
    }
    names = [field.name for field in dataclasses.fields(Options)]
    of_task = planner.task.settings.get("controller", {})
    settings = layered("setting of the controller", names, chosen, of_task, given)
    of_controls = ("feedback", "bounds", "rate_limit", "robot")
    if planner.task.actions is not None and (used := [n for n in of_controls if n in settings]):
        raise ValueError(
            f"{used[0]} is for plans of the model's own controls, and this task has actions. Put"
            " that into their control function, where the rollouts see it too."
        )
    return Options(**settings | {"bounds": as_ends(settings.get("bounds"), planner.task.model.nu)})


def per_control(name: str, value: Any, nu: int, low: float = 0.0, ends: str = "[)") -> np.ndarray:
    """Check one number or `nu` of them, and return them as [nu]."""
    entries = np.array(value, object)
    if entries.shape not in ((), (nu,)):
        raise ValueError(f"{name} must be one number or {nu}, one per control, not {value!r}.")
    for entry in entries.ravel():
        check_number(name, entry, low, ends=ends)
    return np.full(nu, entries, float)


def pair_per_control(
    name: str, pair: Any, nu: int, low: float = 0.0, ends: str = "[)"
) -> np.ndarray:
    """Check a pair of what `per_control` takes, and return it as [2, nu]."""
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        form = "(low, high)" if name == "bounds" else "(kp, kd)"
        raise ValueError(f"{name} must be a pair {form}, not {pair!r}.")
    return np.array([per_control(f"Each part of {name}", part, nu, low, ends) for part in pair])
