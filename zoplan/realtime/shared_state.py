"""All that the user's threads and the planning thread share.

There are no locks, so nobody waits. Each field has one writer, which replaces its value whole.
"""

import collections
import math
import queue
from dataclasses import dataclass, field
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.estimation.command_history import CommandHistory
from zoplan.estimation.reading import Reading
from zoplan.physics.model.state import StatePacker
from zoplan.realtime.command import Status
from zoplan.realtime.encoders import Unwrapper
from zoplan.realtime.job import Outcome
from zoplan.realtime.laws.action_runner import Acted
from zoplan.realtime.laws.safe_command import SafeCommand
from zoplan.realtime.laws.tracking import Measured
from zoplan.realtime.schedule import Schedule
from zoplan.recording.recorder import Recorder

KEPT_COMMANDS = 8192
_KEPT_LATENCIES = 50


class StateFormat(NamedTuple):
    """How observed states are read: their layout and defaults, and how their angles wrap."""

    packer: StatePacker
    unwrapper: Unwrapper

    @classmethod
    def of(cls, model: mujoco.MjModel, state_timeout: float) -> "StateFormat":
        """Return the format for a model's present values."""
        return cls(StatePacker(model), Unwrapper(model, state_timeout))


@dataclass(frozen=True, eq=False)
class Observed:
    """An accepted state. `joints` and `ctrl` are views of its `reading`."""

    epoch: int
    joints: Measured
    reading: Reading
    ctrl: np.ndarray


@dataclass(eq=False)
class SharedState:
    """The shared fields, grouped by their writers. Times are on the user's clock."""

    history: CommandHistory  # written by `command`
    recorder: Recorder | None = None
    # Written by `observe`.
    observed: Observed | None = None
    # Written by the estimating thread: why its estimate is not to be trusted.
    lost: str = ""
    # Written by `command`. A latency runs until the first command that could use the plan.
    time: float | None = None
    epoch: int = 0
    acted: Acted | None = None
    latencies: collections.deque[float] = field(
        default_factory=lambda: collections.deque(maxlen=_KEPT_LATENCIES)
    )
    # Set by `prediction`, and cleared by the tick that answers it.
    wants_prediction: bool = False
    # Written by the planning thread. A state from `wake_at` on wakes it through `wakeup`.
    state_format: StateFormat = field(init=False)
    fallback: SafeCommand = field(init=False)
    schedules: tuple[Schedule, ...] = ()
    failure: tuple[Status, str] | None = None
    outcome: Outcome | None = None
    prediction: tuple[np.ndarray, ...] | None = None
    latency: float = 0.0
    counts: collections.Counter[str] = field(default_factory=collections.Counter)
    wake_at: float = -math.inf
    wakeup: queue.SimpleQueue[None] = field(default_factory=queue.SimpleQueue)
