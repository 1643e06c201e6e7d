"""What a safe command must know of the moments before it took over."""

import numpy as np

from zoplan.estimation.reading import Reading
from zoplan.realtime.laws.tracking import Measured

_LOOK_BACK = 0.05  # seconds. Over this time, a true motion stands out from a noisy velocity


class RecentPast:
    """Follows the loop's states and commands. It outlives edits to the model.

    Attributes:
        reading: The newest state, whole.
        earlier: A state from a moment before that, if there was one.
        newest: The last command that was sent with a state known, [nu], or else None.
        acting: The same, but from when the newest state came. Later ones do not show in that state.
        integral: The integral of the commands since the `first` state, [nu].
    """

    def __init__(self) -> None:
        self.reading: Reading | None = None
        self.first: Measured | None = None
        self.earlier: Measured | None = None
        self.newest: np.ndarray | None = None
        self.acting: np.ndarray | None = None
        self.integral: np.ndarray | float = 0.0
        self._marked: Measured | None = None

    def add(
        self, state: Measured, reading: Reading, last: np.ndarray | None, elapsed: float
    ) -> None:
        """Record the newest state, and the `last` command, which was sent `elapsed` seconds ago."""
        if self.reading is not None and last is not None:  # without a state, it was no setpoint
            self.newest = last
            self.integral = self.integral + last * elapsed
        if reading is not self.reading:
            self.reading = reading
            self.acting = self.newest
        if self._marked is None:
            self.first = self._marked = state
        elif abs(state.time - self._marked.time) >= _LOOK_BACK:
            self.earlier = self._marked
            self._marked = state
