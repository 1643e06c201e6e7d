"""The user's side of the controller: states or readings in, commands out."""

import atexit
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import mujoco
import numpy as np

from zoplan.estimation.command_history import CommandHistory
from zoplan.estimation.filter.estimator import Estimator, filter_of
from zoplan.physics.compiled.codegen.threads import dismiss_idle_threads
from zoplan.physics.model.state import State
from zoplan.planning.planner import Planner, setup_of, tick_of
from zoplan.planning.planning_model import check_same_structure
from zoplan.realtime.background.estimating_thread import EstimatingThread
from zoplan.realtime.background.planning_thread import PlanningThread
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.command import Command, Report, Status
from zoplan.realtime.loop.state_gate import StateGate
from zoplan.realtime.loop.stopping import Stop
from zoplan.realtime.loop.supervisor import Supervisor
from zoplan.realtime.options import Options, choose_options
from zoplan.realtime.shared_state import KEPT_COMMANDS, SharedState
from zoplan.recording.recorder import Recorder
from zoplan.robots.robot import Robot

_CLOSE_SECONDS = 5.0


class Controller:
    """Plans in the background, from when it is made until it is closed. Use it in a `with`.

    It is made once the model is compiled. All times are seconds on one clock of your
    choice. Meanwhile you may change the task's `params` and `weights`, and edit its model.

    An argument that is left out comes from `task.settings["controller"]`, or else has this default.

    Args:
        planner: Gives the task, the settings, an adopted model and a start. It is left as it was.
        delay: Seconds from a command until it acts on the robot, beyond the `delay` of the model's
            actuators (0).
        safe: What to do without a plan to trust: "hold" the pose, "damp" all motion, or exert
            "zero" force ("damp"). Only "zero" lets go of a gripped part.
        safe_gains: (kp, kd) for that, on motors (the planner's, or else from the joints' inertias).
        state_timeout: The age from which a state is stale (0.1, or four control periods).
        plan_timeout: The same for a plan (half the horizon up to 0.5, or five control periods).
        feedback: (kp, kd) of a joint feedback about the predicted trajectory (none).
        bounds: (low, high) for the commands, within the model's `ctrlrange` (that).
        rate_limit: The most that a control may change per second (none).
        robot: From `load_urdf`, for `feedforward`.
        feedforward: Pinocchio's "gravity" torques are added to each command, or its
            "inverse-dynamics" of the predicted trajectory replace the plan's torques ("none").
        predict: Whether to plan from the state predicted for when the plan takes effect (True).
        process: Whether the planner runs in a process of its own, not in a thread (False).
        record: A new MCAP file, for the states, commands, plans and settings (none).
        stop_timeout: The most seconds for which `stop` brakes (3).
        drives_add_gravity: Whether the drives carry the robot's weight unasked, as a real Panda's
            do. The commands then leave it out (False).
        estimator: A `zoplan.Estimator`, with which `sense` takes readings in the place of states.
            The controller uses it from a thread of its own, so leave it alone meanwhile (none).
        lockstep: Whether `command` first waits for the estimate and for any plan that is due. That
            is for a simulated clock, which stands still meanwhile (False).
    """

    def __init__(
        self,
        planner: Planner,
        *,
        delay: float | None = None,
        safe: str | None = None,
        safe_gains: Any = None,
        state_timeout: float | None = None,
        plan_timeout: float | None = None,
        feedback: Any = None,
        bounds: Any = None,
        rate_limit: Any = None,
        robot: Robot | None = None,
        feedforward: str | None = None,
        predict: bool | None = None,
        process: bool | None = None,
        record: str | os.PathLike[str] | None = None,
        stop_timeout: float | None = None,
        drives_add_gravity: bool | None = None,
        estimator: Estimator | None = None,
        lockstep: bool | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "planner")}
        if not isinstance(planner, Planner):
            raise TypeError(f"planner must be a zoplan.Planner, not {planner!r}.")
        self._options = options = choose_options(planner, given)
        setup = setup_of(planner)
        if options.estimator is not None:
            check_same_structure(filter_of(options.estimator).model, planner.task.model)
        options = replace(options, delay=options.delay + setup.lead)
        actions = tick_of(planner).model.actions
        self._shared = shared = SharedState(CommandHistory(KEPT_COMMANDS, options.delay))
        self._planning = PlanningThread(setup, options, shared, actions)
        if options.record is not None:
            model = setup.mirror.current.model
            name = model.names[: model.names.index(0)].decode(errors="replace")
            shared.recorder = Recorder(options.record, name, model, planner.task.control_dt)
        self._log = log = BackgroundLog()
        self._gate = StateGate(planner.task.model, options, shared, log)
        rest = None if planner.task.actions is None else planner.task.actions.rest
        self._supervisor = Supervisor(options, planner.task.control_dt, shared, log, actions, rest)
        self._estimating = None
        if options.estimator is not None:
            self._estimating = EstimatingThread(
                options.estimator,
                self._options.delay,
                options.state_timeout,
                shared,
                self._gate.observe,
                log,
            )
            if not options.lockstep:
                self._estimating.start()
        atexit.register(self.close)
        try:
            self._planning.start(log)
            self._planning.prepared.wait()
        except BaseException:
            self.close()
            raise

    @property
    def settings(self) -> Options:
        """The arguments in force, as read-only attributes."""
        return self._options

    def observe(self, state: State | mujoco.MjData) -> bool:
        """Take a copy of the robot's state, with the time at which it was measured.

        A state that is not finite, or is older than the last, is counted and otherwise ignored,
        and the result is False. Leave out `act` where it is not measured. Angles may wrap.
        """
        return self._gate.observe(state)

    def sense(self, time: float, readings: Mapping[str, Any]) -> None:
        """Take a copy of the readings that have arrived at `time`, by their sensors' names.

        It needs an `estimator`, and does not block. While the estimate is lost, commands are safe.
        """
        if self._estimating is None:
            raise ValueError(
                "Readings need Controller(planner, estimator=zoplan.Estimator(model))."
            )
        self._estimating.add_readings(float(time), readings)

    @property
    def state(self) -> State | None:
        """The time, qpos and qvel of the newest state that was observed or estimated, if any."""
        if (observed := self._shared.observed) is None:
            return None
        time, qpos, qvel = observed.joints
        return State(time=time, qpos=qpos.copy(), qvel=qvel.copy())

    def command(self, time: float) -> Command:
        """Return what to send to the robot at `time`. The controller assumes that you send it."""
        time = float(time)
        if self._options.lockstep and self._estimating is not None:
            self._estimating.catch_up()
        if self._options.lockstep and not self._supervisor.is_closed:
            self._planning.catch_up()
        command = self._supervisor.command(time)
        if self._estimating is not None and math.isfinite(time):
            self._estimating.add_command(time, command.ctrl)
        return command

    def report(self) -> Report:
        """Return counts and timings. It does not block."""
        shared = self._shared
        supervisor = self._supervisor
        outcome = shared.outcome
        return Report(
            supervisor.status,
            supervisor.reason,
            supervisor.plan_age,
            shared.latency,
            **{name: shared.counts[name] for name in ("plans", "overruns", "failed_samples")},
            late_plans=supervisor.late_plans,
            rejected_states=self._gate.rejected,
            clock_jumps=shared.epoch,
            faults=supervisor.faults,
            plan_seconds=outcome.seconds if outcome else math.nan,
            cost=outcome.cost if outcome else math.nan,
            terms=MappingProxyType(outcome.terms if outcome else {}),
            feasible=outcome.feasible if outcome else False,
            warning=supervisor.warning or supervisor.weakness,
            rejected_readings=self._estimating.rejected if self._estimating else 0,
        )

    def prediction(self) -> tuple[np.ndarray, ...] | None:
        """Return a plan's predicted times [T], qpos [T, nq] and qvel [T, nv].

        They reach up to `plan_timeout` ahead. It does not block: each call asks the next plan for
        a prediction, and returns the last one that was made.
        """
        self._shared.wants_prediction = True
        return self._shared.prediction if self._supervisor.status is Status.OK else None

    def stop(self) -> None:
        """Begin to bring the robot to rest. Go on with the loop until a command is `final`.

        It does not block, and a signal handler may call it.
        """
        self._supervisor.stop = self._supervisor.stop or Stop(self._options, is_announced=True)

    def close(self) -> None:
        """Stop planning, and end every thread and process. From now on, commands are safe ones.

        It blocks, and sends nothing. With a robot that moves, `stop` comes first.
        """
        if self._supervisor.is_closed:
            return
        self._supervisor.stop = self._supervisor.stop or Stop(self._options, is_announced=False)
        self._supervisor.is_closed = True
        atexit.unregister(self.close)
        if not self._planning.stop(_CLOSE_SECONDS):
            message = "The cost hangs, and a thread cannot be killed. process=True would end it."
            self._log.note("close", message, logging.ERROR)
        if self._estimating is not None:
            self._estimating.stop()
        if self._shared.recorder is not None:
            self._shared.recorder.close()
        self._log.close()
        dismiss_idle_threads()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
