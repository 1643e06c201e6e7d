"""Decides which ticks check their timestep.

Checks come in quick succession at first, and again after an edit of the model or a jump of the
cost, as with a new goal or a new kind of plan. In between they become rare. Each tick earns a share
of a check, and no check begins before it has been earned.
"""

import math

_RESERVE = 12  # so many checks can be saved up for the moments at which something new happens
# The gap between two checks grows by one factor while a search is settling, and then by another.
_SETTLING_GAP = 8  # ticks
_SETTLING_BACK_OFF = 2.0
_LATER_BACK_OFF = 4.0
# Whoever plans again for the same moment is polishing one plan, which is how a search finds flaws
# most surely, and has no robot that waits. So those ticks get more checks, at a lower price.
_POLISHING_BACK_OFF = 1.2
_POLISHING_PRICE = 0.25
# A change of the cost is a jump if it is so many times the largest recent one. That peak decays at
# each tick, and a small share of the cost is added to it.
_JUMP_FACTOR = 2.0
_PEAK_DECAY = 0.95
_LEAST_CHANGE = 0.005


class CheckSchedule:
    """Follows the ticks of one episode.

    Attributes:
        is_routine: Whether the gap between checks has grown to its full length.
    """

    def __init__(self) -> None:
        self.is_routine = False
        self._credit = float(_RESERVE)
        self._gap = 1.0
        self._waited = 0
        self._time: float | None = None
        self._is_polishing = False
        self._version: int | None = None
        self._cost: float | None = None
        self._peak_change = 0.0
        self._jump_factor = _JUMP_FACTOR

    def note_tick(self, time: float, cost: float, version: int, earned: float) -> None:
        """Count a tick on that version of the model, which has `earned` a share of a check."""
        self._credit = min(self._credit + earned, _RESERVE)
        self._waited += 1
        self._is_polishing = self._time in (None, time)
        self._time = time
        if self._has_jumped(cost) or version != self._version:
            self._gap = 1.0
        self._version = version
        longest = 2 / earned  # routine checks spend half of what is earned, and the rest is saved
        self.is_routine = self._gap >= longest
        self._gap = min(self._gap, longest)

    def take_check(self) -> bool:
        """Return whether a check is due. If so, count it as begun."""
        price = _POLISHING_PRICE if self._is_polishing else 1
        if self._waited < round(self._gap) or self._credit < price:
            return False
        self._credit -= price
        self._waited = 0
        if self.is_routine:
            self._jump_factor = max(_JUMP_FACTOR, self._jump_factor / 2)
        if self._gap >= _SETTLING_GAP:
            self._gap *= _LATER_BACK_OFF
        else:
            self._gap *= _POLISHING_BACK_OFF if self._is_polishing else _SETTLING_BACK_OFF
        return True

    def _has_jumped(self, cost: float) -> bool:
        last = self._cost
        self._cost = cost
        self._peak_change *= _PEAK_DECAY
        if last is None or cost == last:
            return False
        change = abs(cost - last)
        usual = self._peak_change + _LEAST_CHANGE * min(abs(cost), abs(last))
        has_jumped = change > self._jump_factor * usual
        if change < math.inf:
            self._peak_change = max(self._peak_change, change)
        if has_jumped and self._gap >= _SETTLING_GAP:
            self._jump_factor *= 2  # a cost that jumps all the time must not use up the reserve
        return has_jumped
