"""Keeps the ticks of `samples="auto"` within the period, whatever the machine and the robot do."""

import collections

import numpy as np

_WINDOW = 20  # ticks
_LATE = 0.9  # of the period. Work is shed when some ticks of a window take more
_LATE_TICKS = 3
_BUDGET = 0.8  # of the period. A tick begins no optional round that would end later
_AIM = 0.7  # of the period, for the ticks that were late
_IDLE = 0.45  # of the period. Work is taken back when no tick of a long window takes more
_IDLE_WINDOW = 100
_GROWTH = 1.5


class Pace:
    """Chooses the number of samples, from the `most` that were measured to fit, downwards.

    Args:
        fewest: The fewest that the sampler takes.
        may_be_one: Whether the step below that is iLQG alone, which has one sample.

    Attributes:
        samples: For each round of the next tick.
        budget: The seconds within which a tick's rounds should end.
    """

    def __init__(self, period: float, fewest: int, most: int, may_be_one: bool) -> None:
        self.samples = most
        self.budget = _BUDGET * period
        self._period = period
        self._fewest = fewest
        self._most = most
        self._may_be_one = may_be_one
        self._loads = collections.deque[float](maxlen=_IDLE_WINDOW)

    def note(self, seconds: float) -> None:
        """Learn from the time that a tick took. `samples` may then have changed."""
        self._loads.append(seconds / self._period)
        late = [load for load in list(self._loads)[-_WINDOW:] if load > _LATE]
        if len(late) >= _LATE_TICKS:
            # A tick that compiled or was interrupted says little, so one step sheds half at most.
            wanted = whole_blocks(self.samples * max(0.5, _AIM / np.median(late)))
            is_alone = self._may_be_one and self.samples <= self._fewest
            self._change(1 if is_alone else max(self._fewest, wanted))
        elif len(self._loads) == _IDLE_WINDOW and max(self._loads) < _IDLE:
            self._change(max(self._fewest, whole_blocks(_GROWTH * self.samples)))

    def _change(self, samples: int) -> None:
        self.samples = min(self._most, samples)
        self._loads.clear()


def whole_blocks(samples: float) -> int:
    """Round down to a number that fills the kernel's vectors."""
    block = 32 if samples >= 128 else 16 if samples >= 32 else 2
    return int(samples // block) * block
