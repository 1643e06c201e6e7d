"""One tick of the planner, with nothing but plain data going in and out."""

import contextlib
import math
from dataclasses import dataclass
from typing import Protocol

import mujoco
import numpy as np
import torch

from zoplan.physics.model.state import State
from zoplan.planning.planner import Planner


@dataclass(frozen=True, eq=False)
class Job:
    """Plan from a flat `state`, within `budget` seconds, for the next `span` seconds of commands.

    With `restart`, the last plan was not followed and is no use as a start.
    """

    state: np.ndarray
    restart: bool
    budget: float
    span: float
    wants_nominal: bool
    force: np.ndarray | None = None  # the estimate among the state's applied forces
    weight: np.ndarray | None = None  # what is added to the commands in that state


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` [T, nu] for steps of `dt`, and `nominal`: the times, qpos and qvel after each."""

    dt: float
    values: np.ndarray
    nominal: tuple[np.ndarray, ...] | None
    cost: float
    terms: dict[str, float]
    feasible: bool
    failed: int
    all_failed: bool
    seconds: float
    warning: str = ""


class Worker(Protocol):
    """Where the planner runs."""

    def prepare(self) -> None:
        """Get ready, and compile."""

    def plan(self, job: Job, model: mujoco.MjModel) -> Outcome:
        """One tick. `model` is the one that the user's planner has now."""

    def close(self) -> None:
        """Any thread may call this."""


class LocalWorker:
    """Plans in the calling thread."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def prepare(self) -> None:
        """A cost that fails here will do so again, and is reported then."""
        planner, scorer = self._planner, self._planner._scorer
        with contextlib.suppress(Exception, SystemExit):
            planner.plan(State())
        # The cost may have failed before anything was compiled, or have read more than foreseen.
        with contextlib.suppress(Exception), torch.inference_mode():
            state = scorer.engine.packer.pack(State())
            scorer.compile(state, planner._new_search(state).ask())
        planner._memory = None

    def plan(self, job: Job, model: mujoco.MjModel) -> Outcome:
        """One tick."""
        plan = self._planner._tick(job.state, job.budget, job.restart, job.force, job.weight)
        nominal = plan._nominal
        dt = nominal.decoder.dt
        steps = min(nominal.decoder.steps, math.ceil(job.span / dt) + 1)
        values = nominal.values(steps)
        return Outcome(
            dt,
            values,
            nominal.states(values) if job.wants_nominal else None,
            plan.cost,
            dict(plan.terms),
            plan.feasible,
            plan.failed,
            plan.all_failed,
            plan.seconds,
            self._planner._overruns.warning(plan),
        )

    def close(self) -> None:
        """There is nothing to stop."""
