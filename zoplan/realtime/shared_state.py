"""All that the user's threads and the planning thread share.

There are no locks, so nobody waits. Each field has one writer, which replaces its value whole.
"""

import collections
import math
import queue
from dataclasses import dataclass, field

import numpy as np

from zoplan.realtime.background.worker import Outcome
from zoplan.realtime.command import Status
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.schedule import Schedule
from zoplan.recording.recorder import Recorder

_KEPT_COMMANDS, _KEPT_LATENCIES = 8192, 50


@dataclass(frozen=True, eq=False)
class Observed:
    """An accepted state: its joints, MuJoCo's flat form, and whether it came with activations."""

    epoch: int
    joints: Measured
    flat: np.ndarray
    has_act: bool
    ctrl: np.ndarray


@dataclass(eq=False)
class SharedState:
    """Times are on the user's clock."""

    recorder: Recorder | None = None
    # Written by `observe`.
    observed: Observed | None = None
    # Written by `command`. A latency runs until the first command that could use the plan.
    time: float | None = None
    epoch: int = 0
    sent: collections.deque[tuple[float, np.ndarray]] = field(
        default_factory=lambda: collections.deque(maxlen=_KEPT_COMMANDS)
    )
    latencies: collections.deque[float] = field(
        default_factory=lambda: collections.deque(maxlen=_KEPT_LATENCIES)
    )
    # Set by `prediction`, and cleared by the tick that answers it.
    wants_prediction: bool = False
    # Written by the planning thread, which a state from `wake_at` on wakes through `bell`.
    fallback: SafeCommand = field(init=False)
    schedules: tuple[Schedule, ...] = ()
    failure: tuple[Status, str] | None = None
    outcome: Outcome | None = None
    prediction: tuple[np.ndarray, ...] | None = None
    latency: float = 0.0
    counts: collections.Counter[str] = field(default_factory=collections.Counter)
    wake_at: float = -math.inf
    bell: queue.SimpleQueue[None] = field(default_factory=queue.SimpleQueue)
