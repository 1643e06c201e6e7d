"""Noticing that ticks take longer than the control period, and why."""

import collections
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from zoplan.planning.plan import Plan
from zoplan.planning.scoring import Scorer

_LATE, _RECENT = 5, 20  # ticks. Fewer are a busy moment of the machine's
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
    "edits": "following edits to the model. Put what changes at every tick into params or a mocap"
    " body",
}


@contextmanager
def expecting_overruns() -> Iterator[None]:
    """For code that measures ticks, and reports their times itself."""
    token = _EXPECTED.set(True)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


class Overruns:
    """Has one warning to give in a planner's life."""

    def __init__(self, scorer: Scorer, period: float) -> None:
        self._scorer, self._period, self._source = scorer, period, scorer.source
        self._late = collections.deque[tuple[int, float, float, float, bool]](maxlen=_LATE)
        self._ticks, self._cost_seconds, self._is_said = 0, 0.0, False

    def warning(self, plan: Plan) -> str:
        """What there is to say after this tick, which is mostly nothing."""
        scorer, late = self._scorer, self._late
        in_cost, is_edited = (
            scorer.cost_seconds - self._cost_seconds,
            scorer.source is not self._source,
        )
        self._cost_seconds, self._source = scorer.cost_seconds, scorer.source
        self._ticks += 1
        if plan.seconds <= self._period or self._ticks == 1 or self._is_said or _EXPECTED.get():
            return ""
        late.append((self._ticks, plan.seconds, plan.rollout_seconds, in_cost, is_edited))
        if len(late) < _LATE or self._ticks - late[0][0] >= _RECENT:
            return ""
        self._is_said = True
        _, seconds, rollouts, cost, edited = np.median(late, axis=0)
        shares = {
            "fallback" if scorer.engine.backend.name == "mujoco" else "rollouts": rollouts,
            "cost": cost,
            "edits" if edited else "sampler": seconds - rollouts - cost,
        }
        cause = max(shares, key=shares.__getitem__)
        return (
            f"Ticks take {1000 * seconds:.3g} ms, and the control period is"
            f" {1000 * self._period:.3g} ms, so a real robot's commands would be late."
            f" {shares[cause] / seconds:.0%} of that goes to {_CAUSES[cause]}. A longer control_dt"
            " also helps."
        )
