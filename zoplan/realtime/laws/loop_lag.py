"""Measures the lag of the user's loop, and warns if their gains cannot tolerate it."""

import collections
import math
import statistics
from dataclasses import dataclass

import numpy as np

from zoplan.realtime.laws.gain_margins import linearise, longest_lag
from zoplan.realtime.laws.tracking import TrackingLaw
from zoplan.realtime.options import Options

_WINDOW = 15  # the median over this many commands ignores a stall
_ESTIMATE_EVERY = 250  # commands between two estimates, since an estimate slows its command down
_SAFETY_FACTOR = 0.9  # the suggested gains leave this margin for a lag that varies
_TIGHT_RATE = (
    "rate_limit is too tight for the planner's kp and kd, so it plans the torques themselves. An"
    " arm may then swing widely: try it in simulation first. Raise rate_limit, or lower the gains"
    " or the noise."
)


@dataclass(frozen=True)
class Lag:
    """The drive's `delay`, the states' `age` and the `interval` between commands, in seconds."""

    delay: float
    age: float = 0.0
    interval: float = 0.0

    @property
    def total(self) -> float:
        """The whole lag. A command that is held acts as if it were half an interval late."""
        return self.delay + self.age + self.interval / 2

    def __str__(self) -> str:
        if not self.interval:
            return f"a delay of {1000 * self.delay:.3g} ms, at any command rate"
        return (
            f"a command rate of {1 / self.interval:.0f} Hz, a delay of {1000 * self.delay:.3g} ms"
            f" and states that are {1000 * self.age:.2g} ms old"
        )


class LagMeter:
    """Estimates the loop's lag from its commands. `lag` is the latest estimate."""

    def __init__(self, delay: float) -> None:
        self.lag = Lag(delay)
        self._samples: collections.deque[tuple[float, float]] = collections.deque(maxlen=_WINDOW)
        self._count = 0

    @property
    def is_settled(self) -> bool:
        """Whether the estimate rests on a whole window of commands."""
        return self._count >= _WINDOW

    def add(self, age: float, interval: float) -> bool:
        """Record one command, and return whether there is a new estimate."""
        self._samples.append((age, interval))
        self._count += 1
        if self._count > _WINDOW and self._count % _ESTIMATE_EVERY:
            return False
        age, interval = map(statistics.median, zip(*self._samples, strict=True))
        self.lag = Lag(self.lag.delay, max(0.0, age), interval)
        return True


class TrackingGains:
    """The gains that act while a plan is followed: the planner's kp and kd, and `feedback`."""

    def __init__(self, law: TrackingLaw, options: Options) -> None:
        named = {}
        plans_torques = law.limits.torque_noise is not None
        self._rate_warning = _TIGHT_RATE if plans_torques else ""
        if (
            law.tracks is not None
            and options.feedforward != "inverse-dynamics"
            and not plans_torques
        ):
            # The law looks ahead by the delay, which adds damping.
            ahead = law.tracks[0] * options.delay * options.predict
            named["the planner's kp and kd"] = law.tracks + np.outer([0, 1], ahead)
        if law.feedback is not None:
            is_own = options.feedback is not None
            named["feedback's kp and kd" if is_own else "the planner's kp and kd"] = law.feedback
        self._names = ", with ".join(named)
        self._longest = math.inf
        self._where = ""
        if named:
            driven = law.drives.ctrl_per_force != 0
            joints = linearise(law.plant, law.drives)
            self._longest, control = longest_lag(joints, driven * sum(named.values()))
            joint = law.plant.dof_jntid[law.drives.qvel_index[control]]
            self._where = f"joint {law.plant.joint(joint).name or int(joint)!r}"

    def warning(self, lag: Lag) -> str:
        """Return a warning, or "" if the gains settle and the rate limit lets them act."""
        if lag.total <= self._longest:
            return self._rate_warning
        share = _SAFETY_FACTOR * self._longest / lag.total
        room = self._longest - lag.delay - lag.age
        cures = [f"multiply kd by {share:.2g} and kp by {share**2:.2g}" if share else "raise kd"]
        if room > 0:
            cures.append(f"raise the command rate to {math.ceil(0.5 / room)} Hz")
        return (
            f"The gains are too stiff for this loop: {self._names} will make {self._where} ring or"
            f" chatter with {lag}. That is {1000 * lag.total:.3g} ms of lag, and they carry"
            f" {1000 * self._longest:.3g} ms. Shorten the delay, or {', or '.join(cures)}."
        )
