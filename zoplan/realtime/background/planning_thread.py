"""The planning thread: when to plan, for which moment, and what to do when that fails.

Plans take over at whole control periods, so that each continues the last one's steps. A tick
begins as late as the measured latency allows, with the newest state.
"""

import contextlib
import math
import queue
import threading
import time
import traceback
from collections.abc import Callable

from zoplan.physics.batch.action_map import ActionMap
from zoplan.physics.compiled.codegen.threads import dismiss_idle_threads
from zoplan.planning.planner import record_settings
from zoplan.planning.planning_model import follow_edits
from zoplan.planning.tick import TickInput, TickSetup
from zoplan.processes import give_way
from zoplan.realtime.background.robot_model import RobotModel
from zoplan.realtime.background.worker import LocalWorker, Worker
from zoplan.realtime.background.worker_process import PlannerDied, PlannerFailed, RemoteWorker
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.command import Status
from zoplan.realtime.job import Job, Outcome
from zoplan.realtime.laws.action_runner import ActionRunner
from zoplan.realtime.laws.tracking import gains_of
from zoplan.realtime.options import Options
from zoplan.realtime.schedule import Schedule, in_force
from zoplan.realtime.shared_state import Observed, SharedState

_POLL_SECONDS = 0.05
_RESTART_SECONDS = 1.0
_LATENCY_QUANTILE = 0.9
_LEEWAY = 0.1  # of a period, by which a tick may begin early or late
_BUDGET = 0.8  # of a period, for the iterations


class PlanningThread:
    """Fills the shared state with schedules, from `start` until `stop`.

    Attributes:
        prepared: Is set once the worker has compiled, or has failed to.
    """

    def __init__(
        self, setup: TickSetup, options: Options, shared: SharedState, actions: ActionMap | None
    ) -> None:
        self._runner = None if actions is None else ActionRunner(actions)
        self.prepared = threading.Event()
        self._setup = setup
        self._options = options
        self._shared = shared
        self._period = setup.task.control_dt
        self._robot = RobotModel(setup, options, shared)
        kind = RemoteWorker if options.process else LocalWorker
        self._worker: Worker = kind(setup, self._robot.law.limits)
        self._stopping = threading.Event()
        self._slot = -math.inf  # when the newest plan takes over
        self._epoch = 0
        self._is_prepared = False
        self._used: Observed | None = None
        self._ticked = -math.inf  # when the last tick began, on the wall clock
        self._thread = threading.Thread(target=self._run, name="zoplan-planner", daemon=True)

    def start(self, log: BackgroundLog) -> None:
        """Start the thread. In lock step there is none, and this compiles."""
        self._log = log
        if self._options.lockstep:
            self.catch_up()
        else:
            self._thread.start()

    def stop(self, patience: float) -> bool:
        """End the thread, and return whether that took less than `patience` seconds."""
        self._stopping.set()
        self._shared.wakeup.put(None)
        self._worker.close()
        if self._thread.is_alive():
            self._thread.join(patience)
        return not self._thread.is_alive()

    def catch_up(self) -> None:
        """Make any plan that is due, in the calling thread."""
        while not self._shared.wakeup.empty():
            self._shared.wakeup.get()
        self._attempt(self._tick_if_due, Exception)

    def _run(self) -> None:
        give_way()
        dismiss_idle_threads()  # so that the rollouts' threads start from this one
        while not self._stopping.is_set():
            # Not even sys.exit() in a cost may end this thread.
            if pause := self._attempt(self._wait_and_tick, BaseException):
                self._stopping.wait(pause)
        self._worker.close()  # the last tick may have begun a compilation after `stop`

    def _attempt(self, work: Callable[[], object], caught: type[BaseException]) -> float:
        """Do some work and note any failure. Return the seconds to wait before the next try."""
        try:
            if not self._is_prepared:
                self._worker.prepare()
                self._is_prepared = True
                self.prepared.set()
            work()
        except PlannerDied as error:
            self._fail(Status.PLANNER_DEAD, str(error))
            self._is_prepared = False
            return _RESTART_SECONDS
        except PlannerFailed as error:
            self._fail(Status.PLANNER_ERROR, *error.args)
        except caught as error:
            line = f"{type(error).__name__}: {error}"
            self._fail(Status.PLANNER_ERROR, line, traceback.format_exc())
            return self._period
        return 0.0

    def _fail(self, status: Status, reason: str, details: str = "") -> None:
        shared = self._shared
        if shared.failure != (status, reason) and not self._stopping.is_set():
            self._log.note("planner", f"The planner failed. {details or reason}".strip())
        shared.failure = (status, reason)
        shared.schedules = ()
        self._used = None
        self.prepared.set()

    def _wait_and_tick(self) -> None:
        if not self._tick_if_due():
            with contextlib.suppress(queue.Empty):
                self._shared.wakeup.get(timeout=_POLL_SECONDS)

    def _tick_if_due(self) -> bool:
        """Return whether there was anything to do."""
        shared = self._shared
        options = self._options
        samples = sorted(shared.latencies) or [0.0]
        latency = min(samples[int(_LATENCY_QUANTILE * len(samples))], options.plan_timeout)
        latency = 0.0 if options.lockstep else latency
        due = self._slot + (1 - _LEEWAY) * self._period - latency
        shared.latency = latency
        shared.wake_at = due
        observed = shared.observed
        epoch = shared.epoch
        if observed is not None and (observed is not self._used or epoch != self._epoch):
            seen = observed.joints.time
            now = seen if shared.time is None else shared.time
            if abs(now - seen) <= options.state_timeout:
                now = max(now, seen)
                if epoch != self._epoch or self._slot > now + 2 * options.plan_timeout:
                    self._begin_epoch(epoch)
                    return True
                # A clock that stands still or crawls gets a new plan for the same moment.
                is_idle = time.monotonic() > self._ticked + _POLL_SECONDS + self._period
                if now >= due or (is_idle and not options.lockstep):
                    shared.wake_at = math.inf
                    try:
                        self._tick(observed, now, self._next_slot(now + latency, now >= due))
                    finally:
                        self._robot.publish_laws()
                    return True
        return False

    def _begin_epoch(self, epoch: int) -> None:
        """Drop what was planned and estimated before the clock jumped back."""
        self._epoch = epoch
        self._slot = -math.inf
        self._shared.schedules = ()
        self._robot.completer.reset()

    def _next_slot(self, ready: float, is_due: bool) -> float:
        """Return when a plan that will be `ready` at that time takes over."""
        if ready - self._slot > self._options.plan_timeout:
            return ready
        periods = math.ceil((ready - self._slot) / self._period - _LEEWAY)
        return self._slot + self._period * max(int(is_due), periods)

    def _tick(self, observed: Observed, now: float, slot: float) -> None:
        shared = self._shared
        options = self._options
        robot = self._robot
        self._used = observed
        self._slot = slot
        self._ticked = time.monotonic()
        if (change := follow_edits(self._setup.mirror, self._setup.task.model)) is not None:
            self._worker.note_change(change)
        robot.follow_edits()

        seen = observed.joints.time
        usable = [s for s in shared.schedules if now - s.observed <= options.plan_timeout]
        kept = [s for s in usable if s.start > now or s is in_force(usable, now)]
        start = slot if options.predict else seen
        effect = slot + options.delay if options.predict else seen
        history = shared.history.snapshot()
        reading = observed.reading._replace(flat=observed.reading.flat.copy())
        present = robot.completer.complete(reading, history)
        if (runner := self._runner) is not None:
            runner.last = shared.acted
        state, approach = robot.predictor.predict(present, effect, history, kept, robot.law, runner)

        recorder = shared.recorder
        is_recorded = recorder is not None and recorder.wants_prediction(effect)
        if recorder is not None:
            record_settings(recorder, effect, self._setup, vars(options))
        wants_nominal = robot.law.feedback is not None or is_recorded or shared.wants_prediction
        weight = robot.law.weight(approach[-1].qpos)
        budget = math.inf if options.lockstep else _BUDGET * self._period
        memory = None if runner is None else runner.memory
        given = TickInput(state, robot.completer.force, weight, budget, not kept, memory)
        outcome = self._worker.plan(Job(given, options.plan_timeout, wants_nominal))
        self._report(outcome, effect, is_recorded)

        if outcome.all_failed:
            raise PlannerFailed("Every sample diverged, or had a cost that was not finite.")
        if shared.wants_prediction and outcome.nominal is not None:
            shared.prediction = outcome.nominal
            shared.wants_prediction = False
        tables = robot.law.tables(outcome, start, approach)
        gains = gains_of(outcome, approach)
        schedule = Schedule(self._epoch, seen, now, start, *tables, gains)
        shared.schedules = (*(s for s in kept if s.start < start), schedule)
        shared.failure = None

    def _report(self, outcome: Outcome, effect: float, records_prediction: bool) -> None:
        """Count, log and record the outcome of a tick for the time `effect`."""
        shared = self._shared
        is_overrun = time.monotonic() - self._ticked > self._period
        shared.counts.update(plans=1, overruns=is_overrun, failed_samples=outcome.failed)
        shared.outcome = outcome
        self._setup = self._setup.at_timestep(outcome.automatic_timestep)  # for the recording
        for message, logger in outcome.notices:
            self._log.note(message, message, logger=logger)
        if shared.recorder is not None:
            shared.recorder.plan(effect, outcome)
            if records_prediction and outcome.nominal is not None:
                shared.recorder.prediction(effect, *outcome.nominal[:2])
