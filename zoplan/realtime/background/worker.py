"""Runs a controller's ticks, with nothing but plain data going in and out."""

import math
from typing import Protocol

import mujoco

from zoplan.actuation.command_limits import Limits
from zoplan.physics.model.watch import Edit
from zoplan.planning.plan import nominal_of
from zoplan.planning.planning_model import MODEL_COPIES
from zoplan.planning.tick import Tick, TickSetup
from zoplan.realtime.job import Job, Outcome


class Worker(Protocol):
    """Where the ticks run."""

    def prepare(self) -> None:
        """Get ready, and compile."""

    def note_change(self, change: Edit | mujoco.MjModel) -> None:
        """Learn that the setup's mirror has taken an edit, or a whole new model."""

    def plan(self, job: Job) -> Outcome:
        """Run one tick."""

    def close(self) -> None:
        """End what the worker has started. Any thread may call this."""


class LocalWorker:
    """Plans in the calling thread."""

    def __init__(self, setup: TickSetup, limits: Limits) -> None:
        self.tick = Tick(setup, limits)
        self._mirror = setup.mirror
        # A full copy holds the GIL, so none may be left for an edit. The laws keep one model too.
        self._mirror.reserve(MODEL_COPIES + 1)

    def prepare(self) -> None:
        """Compile what the first tick needs."""
        self.tick.warm_up()

    def note_change(self, change: Edit | mujoco.MjModel) -> None:
        """Do nothing, since this worker reads the mirror itself."""

    def plan(self, job: Job) -> Outcome:
        """Run one tick, on the newest model whose kernel is ready."""
        self.tick.follow(self._mirror.current)
        plan = self.tick.run(job.given)
        nominal = nominal_of(plan)
        values = nominal.values(min(nominal.decoder.steps, math.ceil(job.span / nominal.dt) + 1))
        return Outcome(
            nominal.dt,
            values,
            nominal.states(values) if job.wants_nominal else None,
            plan.cost,
            dict(plan.terms),
            plan.feasible,
            plan.failed,
            plan.all_failed,
            plan.seconds,
            self.tick.notices,
            self.tick.automatic_timestep,
            None if nominal.law is None else nominal.law.first(len(values)),
        )

    def close(self) -> None:
        """End any compilation in the background."""
        self.tick.stop_compiling()
