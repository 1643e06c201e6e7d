"""Whether a command follows the plan or is the safe one."""

import logging
import math

import numpy as np

from zoplan.estimation.command_history import Sent
from zoplan.physics.batch.action_map import ActionMap
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.command import Command, Status
from zoplan.realtime.laws.action_runner import ActionRunner
from zoplan.realtime.laws.loop_lag import LagMeter
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.loop.stopping import Stop
from zoplan.realtime.options import Options
from zoplan.realtime.schedule import Schedule, in_force
from zoplan.realtime.shared_state import Observed, SharedState

_WITHOUT_PLAN = (Status.WAITING, Status.STALE_PLAN, Status.PLANNER_ERROR, Status.PLANNER_DEAD)


class Supervisor:
    """Does the work of `Controller.command`. Only one thread at a time may use it."""

    def __init__(
        self,
        options: Options,
        period: float,
        shared: SharedState,
        log: BackgroundLog,
        actions: ActionMap | None = None,
        rest: np.ndarray | None = None,
    ) -> None:
        """`actions` are the task's own, if it has any, and `rest` is the action without a plan."""
        self._options = options
        self._period = period
        self._runner = None if actions is None else ActionRunner(actions)
        self._rest = rest
        self._shared = shared
        self._log = log
        self._last: np.ndarray | None = None
        self._newest: Schedule | None = None
        self._waiting_since: float | None = None
        self.status = Status.WAITING
        self.reason = "Nothing is known yet."
        self.plan_age = math.inf
        self.is_closed = False
        self.faults = 0
        self.late_plans = 0
        self.stop: Stop | None = None
        self._meter = LagMeter(options.delay)
        self._warned: set[str] = set()
        self.warning = ""
        self._past = shared.fallback.past
        self.weakness = ""
        shared.fallback.check_strength()
        self._note_weakness(shared.fallback)
        self._check_gains(shared.fallback)

    def command(self, time: float) -> Command:
        """Return the command for that time. It neither blocks nor raises."""
        shared = self._shared
        options = self._options
        fallback = shared.fallback
        law = fallback.law
        observed = shared.observed
        state = observed.joints if observed else None
        elapsed = self._advance(time)
        is_fresh = state is not None and abs(time - state.time) <= options.state_timeout
        is_fresh = is_fresh and not shared.lost
        has_new_lag = is_fresh and state and elapsed and self._meter.add(time - state.time, elapsed)
        if has_new_lag or fallback is not self._checked:
            self._check_gains(fallback)
        if observed is not None:
            self._past.add(observed.joints, observed.reading, self._last, elapsed)
        schedule = self._schedule(time)
        stop = self.stop
        status, reason = self._judge(time, state, is_fresh, schedule)
        ctrl = None
        if status is Status.OK and schedule is not None and state is not None:
            # The robot holds a command until the next, so it stands for the middle of that time.
            middle = time + min(elapsed, self._period) / 2
            lead = (time + options.delay - state.time) * options.predict
            ctrl = law.following(schedule, middle, state, lead)
        elif is_fresh and status in _WITHOUT_PLAN:
            ctrl = self._rest
        if self._runner is not None:
            ctrl = self._of_action(self._runner, ctrl, time, elapsed, observed)
        if ctrl is not None and not math.isfinite(sum(ctrl.tolist())):
            ctrl = None
            status = Status.PLANNER_ERROR
            reason = "The plan is not finite."
        if status is not self.status:
            self._change(status, reason, fallback)
        if self._last is None:
            self._last = law.limited(self._before_the_first(fallback, observed), None, 0.0)
        if ctrl is None and stop is not None:
            ctrl = stop.ctrl(fallback, state, is_fresh, elapsed)
        elif ctrl is None:
            ctrl = fallback.ctrl(state, is_fresh)
        self._last = law.limited(ctrl, self._last, elapsed)
        self._note_weakness(fallback)
        if shared.time is not None:
            shared.history.add(Sent(shared.time, self._last))
        if shared.recorder is not None:
            shared.recorder.command(time, self._last, status)
        self.reason = reason
        is_final = stop is not None and stop.is_final(self._last)
        poses = {} if self._runner is None else self._runner.poses(law.plant)
        return Command(self._last.copy(), status, reason, self.plan_age, is_final, poses)

    def _of_action(
        self,
        runner: ActionRunner,
        action: np.ndarray | None,
        time: float,
        elapsed: float,
        observed: Observed | None,
    ) -> np.ndarray | None:
        """Return the controls for one of the task's own actions, or None if there is no action."""
        ctrl = None
        if action is None or observed is None:
            runner.forget()
        else:
            state = observed.reading.flat.copy()
            if self._last is not None:
                state[observed.reading.parts.get("ctrl", slice(0))] = self._last
            outputs = runner.outputs(self._shared.fallback.law.plant, time, elapsed, state, action)
            is_sound = runner.last is not None and outputs is runner.last.outputs
            ctrl = outputs.ctrl if is_sound else np.full(1, np.nan)
        self._shared.acted = runner.last
        return ctrl

    def _before_the_first(self, fallback: SafeCommand, observed: Observed | None) -> np.ndarray:
        """Return the control from which the first command's rate limits count.

        That is the ctrl that the state gives. Where it is zero, a position servo takes its pose.
        """
        if observed is None:
            return fallback.resting(None)
        is_given = fallback.actuators.are_set(observed.ctrl)
        return np.where(is_given, observed.ctrl, fallback.resting(observed.joints))

    def _check_gains(self, fallback: SafeCommand) -> None:
        self._checked = fallback
        fallback.past = self._past
        lag = self._meter.lag
        is_lowered = fallback.feedback.allow_for(lag)
        if lag.interval and not self._meter.is_settled:  # the first cycles of a loop are uneven
            return
        self.warning = fallback.tracking_gains.warning(lag)
        notes = {"gains": self.warning}
        if is_lowered and self._options.safe_gains is not None:
            notes["safe gains"] = f"Lowered safe_gains, which would chatter with {lag}."
        for topic, message in notes.items():
            if message and (key := f"{topic} {self._meter.is_settled}") not in self._warned:
                self._warned.add(key)
                self._log.note(key, message)

    def _note_weakness(self, fallback: SafeCommand) -> None:
        if fallback.warning and not self.weakness:
            self.weakness = fallback.warning
            self._log.note("hold", self.weakness)

    def _advance(self, time: float) -> float:
        """Move the clock, and return the time since the last command that rate limits may use."""
        shared = self._shared
        last = shared.time
        if not math.isfinite(time):
            return 0.0
        if last is not None and time < last - self._period:
            shared.history.clear()
            if self._runner is not None:
                self._runner.last = None
            shared.time = time
            shared.epoch += 1
            self._waiting_since = None
            shared.wakeup.put(None)
            self._log.note("clock", f"The clock jumped back by {last - time:.3g} s.")
            return 0.0
        shared.time = time if last is None else max(time, last)
        return 0.0 if last is None else min(shared.time - last, self._options.state_timeout)

    def _schedule(self, time: float) -> Schedule | None:
        shared = self._shared
        schedules = shared.schedules
        if not schedules or schedules[0].epoch != shared.epoch or not math.isfinite(time):
            self.plan_age = math.inf
            return None
        if (newest := schedules[-1]) is not self._newest:
            self._newest = newest
            shared.latencies.append(max(0.0, time - newest.began))
            self.late_plans += time > newest.start + self._period / 10
        schedule = in_force(schedules, time)
        self.plan_age = time - schedule.observed
        return schedule

    def _judge(
        self, time: float, state: Measured | None, is_fresh: bool, schedule: Schedule | None
    ) -> tuple[Status, str]:
        if self.is_closed:
            return Status.CLOSED, "The controller is closed."
        if self.stop is not None:
            return Status.STOPPED, "The controller was told to stop."
        if state is None:
            return Status.WAITING, "No state has been observed yet."
        if lost := self._shared.lost:
            return Status.STALE_STATE, f"The estimate is lost. {lost}"
        if not is_fresh:
            return Status.STALE_STATE, f"The time is {time:.3f}, the state's {state.time:.3f}."
        if failure := self._shared.failure:
            return failure
        if schedule is None:
            self._waiting_since = time if self._waiting_since is None else self._waiting_since
            if (waited := time - self._waiting_since) <= self._options.plan_timeout:
                return Status.WAITING, "The first plan is not ready yet."
            return Status.STALE_PLAN, f"No plan has come in {waited:.3f} s."
        self._waiting_since = None
        if abs(self.plan_age) > self._options.plan_timeout:
            return Status.STALE_PLAN, f"The plan is {self.plan_age:.3f} s old."
        return Status.OK, ""

    def _change(self, status: Status, reason: str, fallback: SafeCommand) -> None:
        has_rested = self._rest is not None and self.status in _WITHOUT_PLAN
        if has_rested or self.status in (Status.OK, Status.STALE_STATE):  # it may have moved since
            fallback.release()
        if status is Status.OK:
            self._log.note(status, "Following the plan.", logging.INFO)
        elif status not in (Status.STOPPED, Status.CLOSED):
            self.faults += self.status is Status.OK
            rests = self._rest is not None and status in _WITHOUT_PLAN
            instead = "Resting action" if rests else f"Safe command ({self._options.safe})"
            self._log.note(status, f"{instead}, {status}. {reason}")
        self.status = status
