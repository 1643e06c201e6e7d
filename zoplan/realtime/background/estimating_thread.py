"""The thread that turns a controller's readings into states, so that its loop never waits."""

import collections
import contextlib
import queue
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zoplan.errors import check_number
from zoplan.estimation.filter.blas_threads import one_blas_thread
from zoplan.estimation.filter.estimator import Estimator, filter_of, update_parsed
from zoplan.physics.model.state import State
from zoplan.realtime.background_log import BackgroundLog
from zoplan.realtime.shared_state import KEPT_COMMANDS, SharedState

_MOST_WAITING = 1024  # readings. The oldest are dropped
_MOST_BEHIND = 4  # readings that are worked through one by one. Of more, only the newest count


class _Arrival(NamedTuple):
    time: float
    values: np.ndarray
    is_given: np.ndarray


class EstimatingThread:
    """Runs an estimator, and hands each state that it trusts to `observe`.

    Args:
        delay: Seconds from a command until it reaches the model's actuators.
        timeout: A reading that is older than the last by more than this begins a new episode.
    """

    def __init__(
        self,
        estimator: Estimator,
        delay: float,
        timeout: float,
        shared: SharedState,
        observe: Callable[[State], bool],
        log: BackgroundLog,
    ) -> None:
        self._estimator = estimator
        self._filter = filter_of(estimator)
        self._delay = delay
        self._timeout = timeout
        self._shared = shared
        self._observe = observe
        self._log = log
        self._arrivals = collections.deque[_Arrival](maxlen=_MOST_WAITING)
        self._commands = collections.deque[tuple[float, np.ndarray]](maxlen=KEPT_COMMANDS)
        self._wakeup = queue.SimpleQueue[bool]()  # False ends the thread
        self._limits = contextlib.ExitStack()
        self._state: State | None = None
        self._thread = threading.Thread(target=self._run, name="zoplan-estimator", daemon=True)

    @property
    def rejected(self) -> int:
        """How many readings were outliers, or were not finite."""
        return int(self._filter.gate.rejected.sum())

    def start(self) -> None:
        """Start the thread. Without it, somebody must call `catch_up`."""
        self._limits.enter_context(one_blas_thread())  # the new thread might not be obeyed
        self._thread.start()

    def stop(self) -> None:
        """End the thread."""
        if self._thread.is_alive():
            self._wakeup.put(False)
            self._thread.join()
        self._limits.close()

    def add_readings(self, time: float, readings: Mapping[str, Any]) -> None:
        """Check and copy readings. It does not block."""
        check_number("time", time)
        sensors = self._filter.sensors
        values, is_given = sensors.parse(readings)
        self._arrivals.append(_Arrival(time, values, is_given))
        if self._wakeup.empty():
            self._wakeup.put(True)
        if (recorder := self._shared.recorder) is not None:
            recorder.readings(time, {name: values[sensors.part(name)] for name in readings})

    def add_command(self, time: float, ctrl: np.ndarray) -> None:
        """Note a command that was sent. It does not block."""
        self._commands.append((time + self._delay, ctrl.copy()))

    def catch_up(self) -> None:
        """Work through the readings that are waiting."""
        arrivals = [self._arrivals.popleft() for _ in range(len(self._arrivals))]
        try:
            for arrival in _newest(arrivals) if self._thread.is_alive() else arrivals:
                self._update(arrival)
        except Exception as error:
            self._shared.lost = f"The estimator failed. {type(error).__name__}: {error}"
            self._log.note("estimator", self._shared.lost)
            self._estimator.reset(self._state)

    def _run(self) -> None:
        while self._wakeup.get():
            self.catch_up()

    def _update(self, arrival: _Arrival) -> None:
        kalman = self._filter
        time = arrival.time
        if kalman.time is not None and time < kalman.time - self._timeout:
            self._estimator.reset(self._state)
            self._commands.clear()
        elif kalman.time is not None:  # messages from two drivers may overtake each other
            time = max(time, kalman.time)
        while self._commands:
            kalman.commands.add(*self._commands.popleft())
        state = update_parsed(self._estimator, time, arrival.values, arrival.is_given)
        self._shared.lost = self._estimator.lost
        if not self._shared.lost:
            self._state = replace(state, qfrc_applied=None)  # a new start must learn that anew
            self._observe(state)


def _newest(arrivals: list[_Arrival]) -> list[_Arrival]:
    """If the thread is behind, leave out the arrivals whose sensors have all reported since."""
    if len(arrivals) <= _MOST_BEHIND:
        return arrivals
    kept: list[_Arrival] = []
    has_reported = np.zeros_like(arrivals[0].is_given)
    for arrival in reversed(arrivals):
        if not kept or (arrival.is_given > has_reported).any():
            kept.append(arrival)
            has_reported |= arrival.is_given
    return kept[::-1]
