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

import mujoco

from zoplan.actuation.command_limits import Limits
from zoplan.estimation.disturbance import Disturbance
from zoplan.physics.compiled.codegen.threads import dismiss_idle_threads
from zoplan.physics.model.mocap import step_moving
from zoplan.planning.planner import Planner, record_settings
from zoplan.processes import give_way
from zoplan.realtime.background.predictor import Predictor
from zoplan.realtime.background.worker import Job, LocalWorker, Worker
from zoplan.realtime.background.worker_process import PlannerDied, PlannerFailed, RemoteWorker
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.command import Status
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import Options
from zoplan.realtime.schedule import Schedule, in_force
from zoplan.realtime.shared_state import Observed, SharedState

_POLL_SECONDS = 0.05
_RESTART_SECONDS = 1.0
_LATENCY_QUANTILE = 0.9
_LEEWAY = 0.1  # of a period, by which a tick may begin early or late
_BUDGET = 0.8  # of a period, for the iterations


class PlanningThread:
    """Fills the shared state with schedules, from `start` until `stop`."""

    def __init__(self, planner: Planner, options: Options, shared: SharedState) -> None:
        self._planner, self._options, self._shared = planner, options, shared
        self._period, self._scorer = planner.task.control_dt, planner._scorer
        self._worker: Worker = (RemoteWorker if options.process else LocalWorker)(planner)
        self._scorer.follow_edits()
        self.found_model = self._scorer.source
        # Inverse dynamics replace the plan's torques, and with them its answer to the force.
        estimates = planner.settings.estimate_force and options.feedforward != "inverse-dynamics"
        self._disturbance = Disturbance(self.found_model, self._period, estimates)
        self._law: TrackingLaw
        try:
            self._adopt_model(None)
            self._scorer.obey(self._law.limits)
            self._model = self._scorer.source
        except BaseException:
            self.restore_model()
            raise
        self._stopping, self.prepared = threading.Event(), threading.Event()
        self._slot, self._epoch = -math.inf, 0  # when the newest plan takes over
        self._used: Observed | None = None
        self._ticked = -math.inf  # on the wall clock
        self._thread = threading.Thread(target=self._run, name="zoplan-planner", daemon=True)

    def start(self, log: BackgroundLog) -> None:
        """`prepared` is set once the planner has compiled, or has failed to."""
        self._log = log
        self._thread.start()

    def stop(self, patience: float) -> bool:
        """Whether the thread ended within `patience` seconds."""
        self._stopping.set()
        self._shared.bell.put(None)
        self._worker.close()
        self._thread.join(patience)
        return not self._thread.is_alive()

    def restore_model(self) -> None:
        """Give the user's planner its weight back, and free it of the commands' limits."""
        self._scorer.obey(Limits())

    def _run(self) -> None:
        give_way()
        dismiss_idle_threads()  # so that the rollouts' threads start from this one
        is_prepared = False
        while not self._stopping.is_set():
            try:
                if not is_prepared:
                    self._worker.prepare()
                    is_prepared = True
                    self.prepared.set()
                self._wait_and_tick()
            except PlannerDied as error:
                self._fail(Status.PLANNER_DEAD, str(error))
                is_prepared = False
                self._stopping.wait(_RESTART_SECONDS)
            except PlannerFailed as error:
                self._fail(Status.PLANNER_ERROR, *error.args)
            except BaseException as error:  # not even sys.exit() in a cost may end this thread
                line = f"{type(error).__name__}: {error}"
                self._fail(Status.PLANNER_ERROR, line, traceback.format_exc())
                self._stopping.wait(self._period)
        self.restore_model()

    def _fail(self, status: Status, reason: str, details: str = "") -> None:
        shared = self._shared
        if shared.failure != (status, reason) and not self._stopping.is_set():
            self._log.note("planner", f"The planner failed. {details or reason}".strip())
        shared.failure, shared.schedules, self._used = (status, reason), (), None
        self.prepared.set()

    def _adopt_model(self, limits: Limits | None) -> None:
        law = TrackingLaw(self._scorer.source, self._options, self._planner.settings, limits)
        self._model = self._scorer.source
        self._predictor = Predictor(law, self._options.delay, self._step, self._disturbance)
        self._law, self._shared.fallback = law, SafeCommand(law, self._options, self._period)

    def _step(self, model: mujoco.MjModel, data: mujoco.MjData, count: int) -> None:
        step_moving(self._planner.task.mocap, self._scorer.engine.step, model, data, count)

    def _wait_and_tick(self) -> None:
        shared, options = self._shared, self._options
        samples = sorted(shared.latencies) or [0.0]
        latency = min(samples[int(_LATENCY_QUANTILE * len(samples))], options.plan_timeout)
        due = self._slot + (1 - _LEEWAY) * self._period - latency
        shared.latency, shared.wake_at = latency, due
        observed, epoch = shared.observed, shared.epoch
        if observed is not None and (observed is not self._used or epoch != self._epoch):
            seen = observed.joints.time
            now = seen if shared.time is None else shared.time
            if abs(now - seen) <= options.state_timeout:
                now = max(now, seen)
                if epoch != self._epoch or self._slot > now + 2 * options.plan_timeout:
                    self._epoch, self._slot, shared.schedules = epoch, -math.inf, ()
                    return
                # A clock that stands still or crawls gets a new plan for the same moment.
                if now >= due or time.monotonic() > self._ticked + _POLL_SECONDS + self._period:
                    shared.wake_at = math.inf
                    self._tick(observed, now, self._next_slot(now + latency, now >= due))
                    return
        with contextlib.suppress(queue.Empty):
            shared.bell.get(timeout=_POLL_SECONDS)

    def _next_slot(self, ready: float, is_due: bool) -> float:
        if ready - self._slot > self._options.plan_timeout:
            return ready
        periods = math.ceil((ready - self._slot) / self._period - _LEEWAY)
        return self._slot + self._period * max(int(is_due), periods)

    def _tick(self, observed: Observed, now: float, slot: float) -> None:
        shared, options, seen = self._shared, self._options, observed.joints.time
        self._used, self._slot, self._ticked = observed, slot, time.monotonic()
        self._scorer.follow_edits()
        if self._scorer.source is not self._model:
            self._adopt_model(self._law.limits)
        usable = [s for s in shared.schedules if now - s.observed <= options.plan_timeout]
        kept = [s for s in usable if s.start > now or s is in_force(usable, now)]
        start, effect = (slot, slot + options.delay) if options.predict else (seen, seen)
        state, approach = self._predictor.predict(observed, effect, tuple(shared.sent), kept)
        recorder = shared.recorder
        predicts = recorder is not None and recorder.wants_prediction(effect)
        if recorder is not None:
            record_settings(recorder, effect, self._planner, vars(options))
        wants_nominal = self._law.feedback is not None or predicts or shared.wants_prediction
        budget, force = _BUDGET * self._period, self._disturbance.force
        weight = self._law.weight(approach[-1].qpos)
        job = Job(state, not kept, budget, options.plan_timeout, wants_nominal, force, weight)
        outcome = self._worker.plan(job, self._model)
        is_overrun = time.monotonic() - self._ticked > self._period
        shared.counts.update(plans=1, overruns=is_overrun, failed_samples=outcome.failed)
        shared.outcome = outcome
        if outcome.warning:
            self._log.note("overruns", outcome.warning)
        if recorder is not None:
            recorder.plan(effect, outcome)
            if predicts and outcome.nominal is not None:
                recorder.prediction(effect, *outcome.nominal[:2])
        if outcome.all_failed:
            raise PlannerFailed("Every sample diverged, or had a cost that was not finite.")
        if shared.wants_prediction and outcome.nominal is not None:
            shared.prediction, shared.wants_prediction = outcome.nominal, False
        tables = self._law.tables(outcome, start, approach)
        schedule = Schedule(self._epoch, seen, now, start, *tables)
        shared.schedules = (*(s for s in kept if s.start < start), schedule)
        shared.failure = None
