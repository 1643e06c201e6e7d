"""What goes to the worker for one tick, and what comes back. Both are plain data."""

from dataclasses import dataclass

import numpy as np

from zoplan.planning.ilqg.law import Law
from zoplan.planning.tick import Notice, TickInput


@dataclass(frozen=True, eq=False)
class Job:
    """The order for one tick.

    Attributes:
        given: The tick's input.
        span: For how many seconds the plan's controls are needed.
        wants_nominal: Whether the states that they lead to are needed too.
    """

    given: TickInput
    span: float
    wants_nominal: bool


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of a job. The fields that are not listed here are as in `Plan`.

    Attributes:
        dt: The seconds between two values.
        values: The planning model's controls, [T, nu].
        nominal: The times, qpos and qvel after each of them, if they were asked for.
        notices: What there is to warn of.
        automatic_timestep: The timestep of the planning model, unless it is fixed.
        law: The plan's gains and the states that they are about, if iLQG has made it.
    """

    dt: float
    values: np.ndarray
    nominal: tuple[np.ndarray, ...] | None
    cost: float
    terms: dict[str, float]
    feasible: bool
    failed: int
    all_failed: bool
    seconds: float
    notices: list[Notice]
    automatic_timestep: float | None
    law: Law | None
