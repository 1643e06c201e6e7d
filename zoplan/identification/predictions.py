"""Predicts the readings of many pieces under many versions of a model, as one batch of lanes."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np
import torch

from zoplan.estimation.filter.motion_space import MotionSpace
from zoplan.estimation.filter.sensing import SensingRollouts, without_delays
from zoplan.identification.candidates import Candidates, make_candidates
from zoplan.identification.log import Run
from zoplan.identification.pieces import Span, gather_readings, mean_commands
from zoplan.identification.starts import Start
from zoplan.identification.unknowns import Unknown
from zoplan.physics.model.parameters import ConstantSetter, Parameters
from zoplan.physics.model.sensors import Sensors
from zoplan.physics.model.state import StatePacker, initial_data

_VALUES_IN_A_BATCH = 2**23
_LANES_IN_A_BATCH = 2**14


class Batch(NamedTuple):
    """The residuals [B, L, K, nsensordata] of some `pieces` [B] in L lanes.

    They are measured minus predicted values. They are 0 for no reading, and NaN in a failed lane.
    """

    pieces: np.ndarray
    residuals: np.ndarray


class Predictor:
    """Holds the pieces of the logs, and rolls them out.

    Attributes:
        readings: Those of each piece.
        factors: The square roots of the covariances of the pieces' starts, [B, nx, nx].
        is_filtered: Whether any start is from the Kalman filter.
        command_signs: The factors of the logs' commands, [nu].
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        sensors: Sensors,
        unknowns: list[Unknown],
        runs: list[Run],
        spans: list[Span],
        starts: list[Start],
    ) -> None:
        self.model = model
        self.sensors = sensors
        self.unknowns = unknowns
        self.spans = spans
        self._runs = runs
        self.readings = gather_readings(model, sensors, runs, spans)
        self.motions = np.array([start.motion for start in starts])
        self.factors = np.array([start.factor for start in starts])
        self.is_filtered = any(start.is_filtered for start in starts)
        self.command_signs = np.ones(model.nu)
        self._prompt = without_delays(model)
        self.space = MotionSpace(self._prompt)
        has_values = np.isfinite(self.readings.values).any(axis=(0, 1))
        self._rollouts = SensingRollouts(self._prompt, has_values[model.sensor_adr], threads=None)
        self._state = StatePacker(self._prompt).pack(initial_data(self._prompt))
        self._commands: dict[tuple[int, int], tuple[int, np.ndarray]] = {}  # by run and row
        self._setter = ConstantSetter()

    def shortened(self, pieces: np.ndarray, share: float) -> "Predictor":
        """Return a predictor for the first share of some of the pieces."""
        other = copy.copy(self)
        spans = (self.spans[piece] for piece in pieces)
        other.spans = [span._replace(steps=max(2, round(share * span.steps))) for span in spans]
        other.readings = gather_readings(self.model, self.sensors, self._runs, other.spans)
        other.motions = self.motions[pieces]
        other.factors = self.factors[pieces]
        return other

    def candidates(self, changes: np.ndarray) -> Candidates:
        """Return the versions of the model for changes [L, P]."""
        return make_candidates(self.model, self.sensors, self.unknowns, changes)

    def batches(
        self,
        pieces: np.ndarray,
        changes: np.ndarray,
        shifts: np.ndarray | None = None,
    ) -> Iterator[Batch]:
        """Predict some pieces [B] in L lanes.

        Args:
            changes: Each lane's changes of the unknowns, [L, P].
            shifts: What each lane adds to each piece's start, in its deviations, [B, L, nx].
        """
        lanes = len(changes)
        candidates = self.candidates(changes)
        parameters = None
        if candidates.parameters.values:
            parameters = self._setter.complete(self._prompt, candidates.parameters)
        steps = np.array([self.spans[piece].steps for piece in pieces])
        width = self.space.size + self.sensors.size + self.model.nu
        most_lanes = min(_LANES_IN_A_BATCH, _VALUES_IN_A_BATCH // (width * steps.max(initial=1)))
        count = math.ceil(len(pieces) / max(1, most_lanes // lanes))
        # Pieces of like length share a batch, since all of its lanes take the same steps.
        for rows in np.array_split(np.argsort(steps, kind="stable"), count):
            own = pieces[rows]
            starts = self._starts(own, candidates, None if shifts is None else shifts[rows])
            ctrl = self._controls(own, candidates.delays, int(steps[rows].max()))
            predicted = self._predict(own, starts, ctrl, parameters)
            predicted += self._offsets(candidates)[:, None]
            measured = np.broadcast_to(self.readings.values[own, None], predicted.shape)
            residuals = self.sensors.residuals(measured, predicted)
            residuals[np.isnan(measured)] = 0
            yield Batch(own, residuals)

    def _starts(
        self, pieces: np.ndarray, candidates: Candidates, shifts: np.ndarray | None
    ) -> np.ndarray:
        """Return the time and the motion of each lane's start, [B * L, 1 + size]."""
        starts = np.zeros((len(pieces), len(candidates.zeros), 1 + self.space.size))
        for row, piece in enumerate(pieces.tolist()):
            motion = self.motions[piece]
            starts[row, :, 1:] = motion
            if shifts is not None:
                starts[row, :, 1:] += self.space.offsets(
                    motion, self.factors[piece] @ shifts[row].T
                ).T
        starts[:, :, 1 : 1 + self.model.nq] -= candidates.zeros
        return starts.reshape(-1, starts.shape[2])

    def _controls(self, pieces: np.ndarray, delays: np.ndarray, steps: int) -> np.ndarray:
        """Return the controls [steps, nu, B, L]. A delay interpolates between steps' commands."""
        timestep = self.model.opt.timestep
        nu = self.model.nu
        earlier = math.ceil(delays.max(initial=0.0) / timestep) + 1
        sent = np.array([self._sent(piece, earlier, steps + 1) for piece in pieces.tolist()])
        sent *= self.command_signs.astype(np.float32)
        distinct, lanes = np.unique(delays, axis=0, return_inverse=True)
        places = earlier + np.arange(steps)[:, None] - distinct[:, None] / timestep
        before = places.astype(int)
        shares = (places - before).astype(np.float32)
        controls = np.arange(nu)
        acting = sent[:, before, controls] * (1 - shares) + sent[:, before + 1, controls] * shares
        return np.take(acting.transpose(2, 3, 0, 1), lanes.ravel(), axis=3)

    def _sent(self, piece: int, earlier: int, steps: int) -> np.ndarray:
        """Return the commands [earlier + steps, nu] of the steps before a piece, and in it."""
        span = self.spans[piece]
        before, commands = self._commands.get(span[:2], (0, np.empty((0, 0))))
        if before < earlier or len(commands) < before + steps:
            run = self._runs[span.run]
            timestep = self.model.opt.timestep
            before = 2 * earlier
            begin = run.times[span.row] - before * timestep
            commands = mean_commands(run, begin, timestep, before + steps).astype(np.float32)
            self._commands[span[:2]] = before, commands
        return commands[before - earlier : before + steps]

    def _predict(
        self,
        pieces: np.ndarray,
        starts: np.ndarray,
        ctrl: np.ndarray,
        parameters: Parameters | None,
    ) -> np.ndarray:
        """Return the sensors' true values when the readings were taken, [B, L, K, nsensordata]."""
        steps, nu, count, lanes = ctrl.shape
        controls = torch.from_numpy(ctrl.reshape(steps, nu, count * lanes)).permute(2, 0, 1)
        outputs, failed = self._rollouts.run(self._state, starts, controls, parameters)
        outputs = outputs.reshape(len(outputs), steps, count, lanes)
        places = self.readings.steps[pieces] - 1
        before = places.astype(int).clip(max=steps - 2)
        rows, own = self._rollouts.rows, np.arange(count)[:, None, None]
        predicted = outputs[rows, before, own].astype(float)
        with np.errstate(all="ignore"):  # a failed lane may hold anything
            predicted += (outputs[rows, before + 1, own] - predicted) * (places - before)[..., None]
        predicted = predicted.transpose(0, 3, 1, 2)
        predicted[failed.reshape(count, lanes)] = np.nan
        return predicted

    def _offsets(self, candidates: Candidates) -> np.ndarray:
        """Return what each lane adds to the sensors' true values, [L, nsensordata]."""
        offsets = candidates.offsets.copy()
        # An encoder's value is read from qpos, which comes first among the outputs.
        encoders = self.sensors.is_encoder
        offsets[:, encoders] += candidates.zeros[:, self._rollouts.rows[encoders]]
        return offsets
