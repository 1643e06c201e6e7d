"""An estimate of the constant force that the model lacks, such as a payload's weight."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.estimation.force_residual import Drive, Replay
from zoplan.estimation.steady_part import steady_part
from zoplan.physics.model.state import KEEPS_MORE
from zoplan.physics.model.torch_dynamics import is_carrier
from zoplan.physics.quiet import quiet_mujoco

_MEMORY, _LOOKS = 0.5, (20, 250)  # seconds, and the fewest and most looks that they are
_LONGEST_GAP = 5  # control periods
_NEGLIGIBLE = 1e-3  # m/s^2 or rad/s^2: rounding, and the solver's tolerance
_BELIEVED, _DOUBTED = 3.0, 1.0  # standard errors from which a force counts, and until which
_BLEND = 0.5
_SETTLED, _AGREEING = 0.01, 3  # of the force, and in how many revisions in a row
_GLANCES, _SURPRISE = 8, 4.0  # between two series of looks, and standard deviations that end them


class Drives(NamedTuple):
    """What drove the robot between two states.

    Attributes:
        likely: The truth lies among these, or between them. With none, nothing is learnt.
        possible: These count only if the model fits them exactly.
    """

    likely: Sequence[Drive]
    possible: Callable[[], Sequence[Drive]] = tuple


# From the flat states before and after, and when each physics step between them begins.
Explain = Callable[[np.ndarray, np.ndarray, np.ndarray], Drives]


class Disturbance:
    """`force` [nv] is in joint space. It is exactly zero until the motion shows otherwise."""

    def __init__(self, model: mujoco.MjModel, period: float, is_on: bool) -> None:
        is_on = is_on and not is_carrier(model) and not model.opt.enableflags & KEEPS_MORE
        with quiet_mujoco():
            replay = Replay(model) if is_on and model.nv else None
        self._replay = replay if replay is not None and replay.watched.any() else None
        self._model, self._period = model, period
        self._size = int(np.clip(round(_MEMORY / period), *_LOOKS))
        self._seen = collections.deque[np.ndarray](maxlen=self._size)
        self._usual = np.zeros(model.nv)
        self.reset()

    def reset(self) -> None:
        """Forget everything."""
        self.force, self._is_zero = np.zeros(self._model.nv), True
        self._last: np.ndarray | None = None
        self._pause(0)

    def observe(self, model: mujoco.MjModel, state: np.ndarray, explain: Explain) -> None:
        """Learn from the way to this flat state, which nobody may change afterwards."""
        if self._replay is None:
            return
        if self._last is not None and state[0] < self._last[0]:
            self.reset()
        before, self._last = self._last, state
        if model is not self._model:  # nobody knows when the edit took effect
            self._model = model
            self._pause(0)
        elif before is not None and 0 < state[0] - before[0] <= _LONGEST_GAP * self._period:
            self._idle -= 1
            if self._idle < 0:
                with quiet_mujoco():
                    if self._replay.source is not model:
                        self._replay = Replay(model)
                    self._look(self._replay, before, state, explain)

    def applied_to(self, state: np.ndarray) -> np.ndarray:
        """The flat state with the estimate added to its applied forces."""
        if self._is_zero or self._replay is None:
            return state
        state = state.copy()
        state[self._replay.parts["qfrc_applied"]] += self.force
        return state

    def _pause(self, ticks: int) -> None:
        self._seen.clear()
        self._idle, self._looks, self._glances, self._agreeing = ticks, 0, 0, 0

    def _look(
        self, replay: Replay, before: np.ndarray, after: np.ndarray, explain: Explain
    ) -> None:
        if not _is_telling(replay.parts, before, after):
            return
        delays = replay.delays(after[0] - before[0])
        drives, negligible = explain(before, after, delays), _NEGLIGIBLE * replay.inertia

        def lacking(drive: Drive) -> np.ndarray | None:
            return replay.lacking(before, after, drive, self.force, len(delays))

        def fits(forces: np.ndarray | None) -> bool:
            return forces is not None and not (np.abs(forces) > negligible).any()

        each = [forces for drive in drives.likely if (forces := lacking(drive)) is not None]
        if not each:
            return
        # Where the controls are in doubt, so is any force that they could account for.
        least = each[0] if len(each) == 1 else np.clip(0, np.min(each, 0), np.max(each, 0))
        if fits(least) if self._is_zero else np.isnan(least).all():
            self._pause(self._size)
            return
        if self._glances and not (np.abs(least) > self._usual).any():
            self._idle, self._glances = self._size // 2, self._glances - 1
            return
        self._glances = 0
        self._seen.append(self.force + least)
        self._looks += 1
        is_due = self._looks >= self._size // 2 and self._looks % (self._size // 5) == 0
        force, is_settled = self._revised(negligible) if is_due else (self.force, False)
        is_news = self._is_zero and (self._looks == 1 or (is_due and force.any()))
        if is_news and any(fits(lacking(drive)) for drive in drives.possible()):
            self._pause(self._size // 2)
        elif is_due:
            self.force, self._is_zero = force, not force.any()
            self._agreeing = self._agreeing + 1 if is_settled else 0
            if self._agreeing >= _AGREEING:
                # A series of looks costs too much to go on for ever. Glances notice a large
                # change, and the next series a small one.
                self._usual = _SURPRISE * np.std(self._seen, axis=0) + _SETTLED * np.abs(force)
                self._usual += negligible
                self._pause(self._size // 2)
                self._glances = _GLANCES

    def _revised(self, negligible: np.ndarray) -> tuple[np.ndarray, bool]:
        """The next estimate, and whether it has settled. A force that was hidden of late stays."""
        mean, error = steady_part(np.array(self._seen))
        doubt = np.where(self.force == 0, _BELIEVED, _DOUBTED) * error + negligible
        target = np.where(np.abs(mean) > doubt, mean, 0)
        force = self.force + _BLEND * (target - self.force)
        force[(target == 0) & (np.abs(force) < error + 2 * negligible)] = 0
        is_off = np.abs(target - force) > error + _SETTLED * np.abs(force) + negligible
        return np.where(np.isnan(mean), self.force, force), not is_off.any()


def _is_telling(parts: dict[str, slice], before: np.ndarray, after: np.ndarray) -> bool:
    """Not if the robot is braked or was only posed, or if the known forces changed on the way."""
    qvel, known = parts["qvel"], slice(parts["qfrc_applied"].start, parts["xfrc_applied"].stop)
    return before[qvel].tobytes() != after[qvel].tobytes() and (
        before[known].tobytes() == after[known].tobytes()
    )
