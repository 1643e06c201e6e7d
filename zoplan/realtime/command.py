"""What a controller tells its user."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


class Status(enum.StrEnum):
    """Where a command comes from. With any status but `OK`, it is the safe command.

    While a task whose `Actions` have a `rest` lacks only a plan, it is the command for that action.
    """

    OK = "ok"
    WAITING = "waiting"
    STALE_STATE = "stale state"
    STALE_PLAN = "stale plan"
    PLANNER_ERROR = "planner error"
    PLANNER_DEAD = "planner dead"
    STOPPED = "stopped"
    CLOSED = "closed"


@dataclass(frozen=True, eq=False)
class Command:
    """What to send to the robot now.

    Attributes:
        ctrl: [nu], always finite and within the bounds and rate limits.
        status: A `zoplan.Status`, which is also a string.
        reason: Why it is the safe command, or empty.
        plan_age: Seconds since the state that the plan was made from. Infinite without a plan.
        final: Whether a stop has ended with it, so that a drive may keep it for ever.
        mocap: By name, the position and quaternion [7] of each mocap body that the task's `Actions`
            move. Without a plan to follow they stay as they were.
    """

    ctrl: np.ndarray
    status: Status
    reason: str
    plan_age: float
    final: bool = False
    mocap: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """How a controller has fared since it was made.

    Attributes:
        status, reason, plan_age: Of the last command.
        latency: The seconds that the controller allows for a plan to arrive.
        plans: How many were made.
        overruns: How many of those took longer than the task's `control_dt`.
        late_plans: How many arrived after the moment that they were made for.
        failed_samples: Futures that diverged, or had a cost that was not finite.
        rejected_states: Those that were not finite, or older than the one before.
        clock_jumps: How often the time of the commands ran backwards.
        faults: How often the safe command took over from a plan.
        plan_seconds, cost, terms, feasible: Of the newest plan, as in `Plan`.
        warning: Names gains that are too stiff for the loop's lag or rate limit, or else joints
            that safe="hold" cannot hold, or is empty.
        rejected_readings: Those that the estimator took for outliers, or that were not finite.
    """

    status: Status
    reason: str
    plan_age: float
    latency: float
    plans: int
    overruns: int
    late_plans: int
    failed_samples: int
    rejected_states: int
    clock_jumps: int
    faults: int
    plan_seconds: float
    cost: float
    terms: Mapping[str, float]
    feasible: bool
    warning: str = ""
    rejected_readings: int = 0
