"""The commands that are on their way to delayed actuators, inside the kernel."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.memory import Array
from zoplan.physics.compiled.codegen.symbols import Value, loop
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import clamped_controls


class DelayLines:
    """A ring of the last commands for each delayed control. Make it before the steps.

    The rings begin with the state's history, which the caller has sorted by `commands_by_step`.
    Step t finds its oldest command at place t of a ring, modulo the ring's size.
    """

    def __init__(self, m: Description) -> None:
        self._m = m
        self._rings: dict[int, Array] = {}
        owners = np.repeat(np.arange(m.nactuator), m.actuator_ctrlnum)
        for control in np.flatnonzero(m.delay_taps.any(axis=(1, 2))).tolist():
            actuator = owners[control]
            count, width = int(m.actuator_history[actuator, 0]), int(m.actuator_ctrlnum[actuator])
            buffer = m.state_slices["history"].start + int(m.actuator_historyadr[actuator])
            first = buffer + 2 + count + control - int(m.actuator_ctrladr[actuator])
            ring = self._rings[control] = Array(count, object())
            with loop(count) as place:
                ring[place] = interface.uniform_input(first + place * width)

    def acting(self, step: Value, sent: np.ndarray, stage: int = 0) -> np.ndarray:
        """Return the controls [nu] that act at one of a step's `STAGE_TIMES`."""
        if not self._rings:
            return sent
        ctrl = sent.copy()
        for control, ring in self._rings.items():
            weights = self._m.delay_taps[control, stage]
            used = np.flatnonzero(weights).tolist()
            commands = sp.vector(ring[_place(step + sample, ring)] for sample in used)
            ctrl[control] = commands @ sp.snap(weights[used])
        return clamped_controls(self._m, ctrl)

    def push(self, step: Value, sent: np.ndarray) -> None:
        """Let the commands [nu] of a step replace the oldest ones."""
        for control, ring in self._rings.items():
            ring[_place(step, ring)] = sent[control]


def _place(index: Value, ring: Array) -> Value:
    return index - index // ring.size * ring.size
