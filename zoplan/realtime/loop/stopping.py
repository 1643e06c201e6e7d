"""The last commands. A drive keeps the very last one for ever, so nothing is fed back in it."""

import numpy as np

from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.options import Options

# At rest is within so many radians or metres for so many seconds. Velocities would be noisier.
_STILL, _STILL_SECONDS = 0.001, 0.5
_MOVED = 0.02
_DROPOUT_SECONDS = 0.5  # for which it waits for states to come back


class Stop:
    """Brakes while states arrive, and then asks for one constant command.

    A stop that `is_announced` belongs to a loop that will wait for its end. Any other may be asked
    only once, so it brakes only when a second state shows that the loop goes on.
    """

    def __init__(self, options: Options, is_announced: bool) -> None:
        self._options, self._is_announced = options, is_announced
        self._seconds = self._still_since = self._seen = 0.0
        self._first: Measured | None = None
        self._pose: np.ndarray | None = None
        self._final: np.ndarray | None = None
        self._has_ended = self._may_resume = self._has_resumed = False

    def ctrl(
        self, safe: SafeCommand, state: Measured | None, is_fresh: bool, elapsed: float
    ) -> np.ndarray:
        """[nu], before the limits."""
        self._seconds += elapsed
        if state is None:
            return safe.ctrl(None, False)
        pose, self._first = safe.pose(state), self._first or state
        if self._final is None:
            if self._has_moved(pose, _STILL) or not is_fresh:
                self._pose, self._still_since = pose, self._seconds
            self._seen = self._seconds if is_fresh else self._seen
            is_late = self._seconds >= self._options.stop_timeout
            is_blind = self._seconds - self._seen >= _DROPOUT_SECONDS
            if not (is_late or is_blind or self._seconds - self._still_since >= _STILL_SECONDS):
                if not self._is_announced and state is self._first:
                    return safe.ctrl(state, False)
                return safe.ctrl(state, is_fresh, must_brake=self._is_announced)
            self._final, self._pose = safe.law.limited(safe.ctrl(state, False), None, 0.0), pose
            self._may_resume = self._options.safe == "hold" or not is_late
        # A loop that goes on after the end is better served by feedback than by a drifting robot.
        if self._has_ended and self._may_resume and is_fresh and self._has_moved(pose, _MOVED):
            self._has_resumed = True
        return safe.ctrl(state, is_fresh) if self._has_resumed else self._final

    def is_final(self, sent: np.ndarray) -> bool:
        """Whether the command that the limits let through is the one to keep."""
        if self._first is None:  # no state ever came, so nothing was under way
            return True
        is_final = self._final is not None and not self._has_resumed
        is_final = is_final and bool((sent == self._final).all())
        self._has_ended |= is_final
        return is_final

    def _has_moved(self, pose: np.ndarray, by: float) -> bool:
        return self._pose is None or np.abs(pose - self._pose).max(initial=0) > by
