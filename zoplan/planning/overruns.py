"""Noticing that ticks take longer than the control period, and why."""

import collections
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

OVERRUN_LOGGER = "zoplan.overruns"
"""The warning has a logger of its own, so that a user who plans offline can silence it alone."""
# So many of the recent ticks must be late. Fewer are only a busy moment of the machine.
_LATE_TICKS = 5
_RECENT_TICKS = 20
_EXPECTED = ContextVar("overruns are expected", default=False)
_FEWER = "fewer samples (samples='auto' finds how many fit)"
_CAUSES = {
    "rollouts": f"the rollouts. Use {_FEWER}, fewer iterations, a shorter horizon, a coarser"
    " timestep or more threads",
    "fallback": "the rollouts, which run on the slower MuJoCo back end. `zoplan doctor` says"
    f" whether the model compiles, and what prevents it. Or use {_FEWER}",
    "cost": "the cost function. Compute it on whole tensors, without Python loops over samples or"
    f" steps, or use {_FEWER}",
    "sampler": "the sampler. Use fewer knots, samples or iterations, or a simpler sampler such as"
    " 'cem'",
    "ilqg": "iLQG's derivatives and its backward pass. Use a shorter horizon, or plan less often"
    " and let the gains act in between, with plan.action(time, state) or a Controller",
    "edits": "following edits to the model. Put what changes at every tick into params or a mocap"
    " body",
}


@contextmanager
def expecting_overruns() -> Iterator[None]:
    """Switch the warning off, for code that measures ticks and reports their times itself."""
    token = _EXPECTED.set(True)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


class TickTimes(NamedTuple):
    """The seconds that a tick took in all, and in four of its parts. The rest is the sampler's."""

    total: float
    rollouts: float
    cost: float
    edits: float
    ilqg: float = 0.0


class Overruns:
    """Watches the ticks' times, and warns once if several of them overrun the period."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._late = collections.deque[tuple[int, TickTimes]](maxlen=_LATE_TICKS)
        self._ticks = 0
        self._has_warned = False

    def warning(self, times: TickTimes, backend: str) -> str:
        """Note a tick, and return the warning if it is due. Otherwise return an empty string."""
        self._ticks += 1
        if times.total <= self._period or self._ticks == 1 or self._has_warned or _EXPECTED.get():
            return ""
        self._late.append((self._ticks, times))
        if len(self._late) < _LATE_TICKS or self._ticks - self._late[0][0] >= _RECENT_TICKS:
            return ""
        self._has_warned = True
        seconds, rollouts, cost, edits, ilqg = np.median([late for _, late in self._late], axis=0)
        shares = {
            "fallback" if backend == "mujoco" else "rollouts": rollouts,
            "cost": cost,
            "edits": edits,
            "ilqg": ilqg,
            "sampler": seconds - rollouts - cost - edits - ilqg,
        }
        cause = max(shares, key=shares.__getitem__)
        return (
            f"Ticks take {1000 * seconds:.3g} ms, and the control period is"
            f" {1000 * self._period:.3g} ms, so a real robot's commands would be late."
            f" {shares[cause] / seconds:.0%} of that goes to {_CAUSES[cause]}. A longer control_dt"
            f" also helps. Offline, logging.getLogger({OVERRUN_LOGGER!r}).setLevel('ERROR')"
            " silences this."
        )
