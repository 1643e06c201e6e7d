"""Finds the most probable parameters, together with the start of every piece.

Gauss-Newton takes its differences and its line search in the lanes of a batch. Each start touches
only its own piece, so it is eliminated from the normal equations (a Schur complement). The delay
and the contacts have many local minima, and are first searched for without derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from zoplan.identification.loss import Loss
from zoplan.identification.predictions import Predictor
from zoplan.identification.unknowns import CONTACT_KINDS
from zoplan.physics.model.sensors import SENSOR
from zoplan.samplers.minimize import minimize

_DELAYS = np.linspace(0.0, 0.15, 16)  # seconds
_SPREADS = (1.0, 0.6)  # of the searches for the contacts, in prior deviations
_POPULATION = 24
_GENERATIONS = 25
_NUDGES = (0.05, 0.3)  # the least and the most, in prior deviations
_START_NUDGE = 0.003  # at most, in large moves, and ten times that for velocities
# The line search: how much of each step is taken, and how much it is damped.
_TRIALS = ((1.0, 0.0), (0.5, 0.0), (1.0, 1e-4), (1.0, 1e-3), (1.0, 1e-2), (1.0, 0.1), (0.3, 1.0))
_START_SHARES = np.array([0.0, 0.4, 1.0])
_LONE_SHARE = 0.9  # if one piece has more of a nudge's effect, that may be a jump
_UNINFORMED = 1e-3  # of the prior's precision
_DEPENDENT = (*CONTACT_KINDS, "creep")  # these may only come to matter as others change
_SIGNIFICANT = 3.0  # deviations
# A joint's wrong zero misplaces every goal, while the centres of mass make up for a missing one.
_SIGNIFICANT_ZERO = 10.0
_SETTLED = 1e-3  # of the objective


class _Equations(NamedTuple):
    """Gauss-Newton's equations for A parameters, with the starts eliminated.

    The starts then change by `free_shifts` [B, nx] minus `coupling` [B, nx, A] times the step.
    """

    matrix: np.ndarray
    gradient: np.ndarray
    free_shifts: np.ndarray
    coupling: np.ndarray


class Solver:
    """Fits to some of a predictor's pieces, which are numbered in rising order.

    Attributes:
        changes: The present estimate, in the priors' deviations, [P].
        covariance: That of its errors, [P, P].
    """

    def __init__(self, predictor: Predictor, pieces: np.ndarray) -> None:
        self._predictor = predictor
        self._pieces = pieces
        unknowns = predictor.unknowns
        self._kinds = np.array([each.kind for each in unknowns])
        self._lowest = np.array([each.lowest / each.deviation for each in unknowns])
        self._is_free = np.ones(len(unknowns), bool)
        self._shifts = np.zeros((len(pieces), predictor.space.dimension))
        self.changes = np.zeros(len(unknowns))
        self.covariance = np.eye(len(unknowns))
        self._reweigh()

    def search_delay(self) -> None:
        """Take the best delay of a grid."""
        for column in np.flatnonzero(self._kinds == "delay").tolist():
            trials = np.tile(self.changes, (len(_DELAYS) + 1, 1))
            deviation = self._predictor.unknowns[column].deviation
            trials[1:, column] = self._lowest[column] + _DELAYS / deviation
            self.changes = trials[self._plain_objectives(trials).argmin()]
            self._reweigh()

    def search_contacts(self) -> None:
        """Improve the parameters of the contacts by CMA-ES, if the logs have any contacts."""
        columns = np.flatnonzero(np.isin(self._kinds, CONTACT_KINDS))
        if not columns.size:
            return

        def objectives(points: np.ndarray | torch.Tensor) -> np.ndarray:
            trials = np.tile(self.changes, (len(points), 1))
            trials[:, columns] = np.array(points.tolist())
            return self._plain_objectives(trials)

        probes = 2 * np.vstack([np.eye(len(columns)), -np.eye(len(columns))])
        if np.ptp(objectives(probes)) < 1:
            return
        for spread in _SPREADS:  # the loss grows sharper as the predictions improve
            found = minimize(
                objectives,
                self.changes[columns],
                spread,
                budget=_POPULATION * _GENERATIONS,
                population=_POPULATION,
                restarts=False,
                progress=False,
            )
            changes = self.changes.copy()
            changes[columns] = found.mean.numpy()
            self.take_if_better(changes)

    def take_if_better(self, changes: np.ndarray) -> bool:
        """Take these changes if they predict better from unfitted starts, and return if they do."""
        is_better = bool(self._plain_objectives(np.array([self.changes, changes])).argmin())
        if is_better:
            self.changes = changes
            self._shifts[:] = 0
            self._reweigh()
        return is_better

    def converge(self, iterations: int, on_step: Callable[[], None]) -> None:
        """Take steps of Gauss-Newton until they gain next to nothing, but at most so many."""
        for _ in range(iterations):
            before, after = self._improve()
            on_step()
            if before - after < max(_SETTLED * before, _SIGNIFICANT**2 / 2):
                break

    def use(self, pieces: np.ndarray) -> None:
        """Go on with other pieces."""
        shifts = np.zeros((len(self._predictor.spans), self._shifts.shape[1]))
        shifts[self._pieces] = self._shifts
        self._shifts = shifts[pieces]
        self._pieces = pieces
        self._reweigh()

    def _improve(self) -> tuple[float, float]:
        """Take one step. Return the objective before and after it."""
        columns = np.flatnonzero(self._is_free)
        equations = self._equations(columns)
        matrix = equations.matrix
        self.covariance = np.diag(self.covariance.diagonal())
        self.covariance[np.ix_(columns, columns)] = np.linalg.inv(matrix)
        # A parameter stays at its bound for as long as the logs press it there.
        moves = (self.changes[columns] > self._lowest[columns]) | (equations.gradient > 0)
        block = matrix[np.ix_(moves, moves)]
        trials = np.tile(self.changes, (len(_TRIALS) + 1, 1))
        for trial, (share, damping) in zip(trials[1:], _TRIALS, strict=True):
            damped = block + damping * np.diag(block.diagonal())
            trial[columns[moves]] += share * np.linalg.solve(damped, equations.gradient[moves])
        trials = np.maximum(trials, self._lowest)
        steps = (trials - self.changes)[:, columns]
        moved = equations.free_shifts[:, None] - np.einsum("bxa,ta->btx", equations.coupling, steps)
        shifts = self._shifts[:, None, None] + moved[:, :, None] * _START_SHARES[:, None]
        lanes = np.repeat(trials, len(_START_SHARES), axis=0)
        losses = self._losses(lanes, shifts.reshape(len(shifts), len(lanes), -1))
        losses = losses.reshape(shifts.shape[:3])
        objectives = losses.min(axis=2).sum(axis=0) + np.square(trials).sum(axis=1)
        before = losses[:, 0, 0].sum() + self.changes @ self.changes
        best = objectives.argmin()
        self.changes = trials[best]
        self._shifts = shifts[np.arange(len(shifts)), best, losses[:, best].argmin(axis=1)]
        is_uninformed = matrix.diagonal() < 1 + _UNINFORMED
        self._is_free[columns[is_uninformed & ~np.isin(self._kinds[columns], _DEPENDENT)]] = False
        self._reweigh()
        return float(before), float(objectives[best])

    def drop_needless(self) -> None:
        """Leave out the parameters that the model lacks and the logs do not clearly show."""
        is_optional = np.array([each.is_optional for each in self._predictor.unknowns])
        self._drop(is_optional & self._is_within(_SIGNIFICANT))

    def drop_doubtful_zeros(self) -> bool:
        """Leave out the joints' zeros that are not beyond doubt, and return whether any were."""
        is_doubtful = self._is_free & (self._kinds == "zero") & self._is_within(_SIGNIFICANT_ZERO)
        self._drop(is_doubtful)
        return bool(is_doubtful.any())

    def _is_within(self, deviations: float) -> np.ndarray:
        return np.abs(self.changes) < deviations * np.sqrt(self.covariance.diagonal())

    def _drop(self, is_dropped: np.ndarray) -> None:
        # The others make up for them, as far as they have the same effect.
        among = self.covariance[np.ix_(is_dropped, is_dropped)]
        self.changes -= self.covariance[:, is_dropped] @ np.linalg.solve(
            among, self.changes[is_dropped]
        )
        self.changes = np.where(is_dropped, 0.0, np.maximum(self.changes, self._lowest))
        self._is_free &= ~is_dropped

    def _reweigh(self) -> None:
        predictor = self._predictor
        residuals = np.empty_like(predictor.readings.values[self._pieces])
        for batch in predictor.batches(self._pieces, self.changes[None], self._shifts[:, None]):
            residuals[self._rows(batch.pieces)] = batch.residuals[:, 0]
        values = predictor.readings.values[self._pieces]
        self._loss = Loss.of(predictor.sensors, values, residuals, predictor.is_filtered)

    def _rows(self, pieces: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._pieces, pieces)

    def _plain_objectives(self, trials: np.ndarray) -> np.ndarray:
        """Return the objectives [L] of changes [L, P], from the starts as they were estimated.

        Which way a body tips at an impact is chaotic. A search would only learn to make it tip
        less, so orientations do not count if a position is logged.
        """
        model = self._predictor.model
        worth = self._loss.worth
        if worth[:, model.sensor_type == SENSOR.mjSENS_FRAMEPOS.value].any():
            worth = worth * ~self._predictor.sensors.is_quaternion
        loss = replace(self._loss, worth=worth)
        objectives = np.square(trials).sum(axis=1)
        for batch in self._predictor.batches(self._pieces, trials):
            objectives += loss(self._rows(batch.pieces), batch.residuals).sum(axis=0)
        return objectives

    def _losses(self, trials: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return each piece's loss in each lane, with that of its start's prior, [B, L]."""
        losses = np.square(shifts).sum(axis=2)
        for batch in self._predictor.batches(self._pieces, trials, shifts):
            rows = self._rows(batch.pieces)
            losses[rows] += self._loss(rows, batch.residuals)
        return losses

    def _equations(self, columns: np.ndarray) -> _Equations:
        """Linearise about the estimate. The lanes nudge each parameter, each start, and nothing."""
        predictor = self._predictor
        count = len(columns)
        pieces, size = self._shifts.shape
        nudges = self._nudges(columns)
        per_nudge = np.linalg.inv(nudges)
        lanes = np.tile(self.changes, (count + size + 1, 1))
        lanes[:count, columns] += nudges
        start_nudges = self._start_nudges()
        shifts = np.repeat(self._shifts[:, None], len(lanes), axis=1)
        shifts[:, count + np.arange(size), np.arange(size)] += start_nudges
        matrix = np.zeros((count, count))
        gradient = np.zeros(count)
        free_shifts = np.empty((pieces, size))
        coupling = np.empty((pieces, size, count))
        for batch in predictor.batches(self._pieces, lanes, shifts):
            rows = self._rows(batch.pieces)
            weights = self._loss.weights(rows, batch.residuals[:, -1])
            weighted = (batch.residuals * weights[:, None, None]).reshape(len(rows), len(lanes), -1)
            # Each row is how much a prediction rises, and the last one is what is missing.
            weighted[:, :-1] = weighted[:, -1:] - weighted[:, :-1]
            weighted[:, count:-1] /= start_nudges[rows, :, None]
            np.nan_to_num(weighted, copy=False)
            self._remove_jumps(batch.pieces, weights, weighted[:, :count], lanes[:count])
            products = weighted @ weighted.swapaxes(1, 2)
            of_starts = products[:, count:-1]
            right = np.dstack([of_starts[..., :count], of_starts[..., -1] - self._shifts[rows]])
            solved = np.linalg.solve(of_starts[..., count:-1] + np.eye(size), right)
            coupling[rows] = solved[..., :-1]
            free_shifts[rows] = solved[..., -1]
            removed = (products[:, :count, count:-1] @ solved).sum(axis=0)
            matrix += products[:, :count, :count].sum(axis=0) - removed[:, :-1]
            gradient += products[:, :count, -1].sum(axis=0) - removed[:, -1]
        matrix = per_nudge @ matrix @ per_nudge.T + np.eye(count)
        gradient = per_nudge @ gradient - self.changes[columns]
        return _Equations(matrix, gradient, free_shifts, coupling @ per_nudge.T)

    def _remove_jumps(
        self, pieces: np.ndarray, weights: np.ndarray, rises: np.ndarray, nudged: np.ndarray
    ) -> None:
        """Correct the weighted `rises` [B, A, n] of the predictions under `nudged` changes [A, P].

        Rounding alone can move an impact to another step, and a parameter without any effect would
        then seem known. So where one piece has nearly all of a nudge's effect, the opposite nudge
        is tried too. Only the part on which both agree is kept.
        """
        effects = np.einsum("ban,ban->ba", rises, rises)
        has_room = (2 * self.changes - nudged >= self._lowest).all(axis=1)
        is_doubtful = (effects > _LONE_SHARE * effects.sum(axis=0)) & (effects > _UNINFORMED)
        for row in np.flatnonzero((is_doubtful & has_room).any(axis=1)):
            doubted, piece = np.flatnonzero(is_doubtful[row] & has_room), pieces[row : row + 1]
            lanes = np.vstack([2 * self.changes - nudged[doubted], self.changes])
            shifts = np.repeat(self._shifts[self._rows(piece), None], len(lanes), axis=1)
            (batch,) = self._predictor.batches(piece, lanes, shifts)
            weighted = (batch.residuals[0] * weights[row]).reshape(len(lanes), -1)
            opposite = np.nan_to_num(weighted[:-1] - weighted[-1])
            rises[row, doubted] = rises[row, doubted].clip(opposite.clip(max=0), opposite.clip(0))

    def _nudges(self, columns: np.ndarray) -> np.ndarray:
        """Return a nudge of the free parameters in each row, [A, A].

        They lie along the principal axes of the errors. Otherwise the rounding of large effects
        would make a combination that has none, such as all masses and gains together, seem known.
        """
        covariance = self.covariance[np.ix_(columns, columns)]
        nudges = np.diag(np.sqrt(covariance.diagonal()).clip(*_NUDGES))
        is_inside = (self.changes - self._lowest)[columns] > _NUDGES[1]
        inside = np.ix_(is_inside, is_inside)
        variances, axes = np.linalg.eigh(covariance[inside])
        nudges[inside] = (axes * np.sqrt(variances.clip(0)).clip(*_NUDGES)).T
        return nudges

    def _start_nudges(self) -> np.ndarray:
        """Return the nudge [B, nx] along each column of each start's factor."""
        space = self._predictor.space
        widths = np.full(space.dimension, 10 * _START_NUDGE)
        widths[: 2 * len(space.lengths)] = _START_NUDGE * np.outer([1, 10], space.lengths).ravel()
        sizes = np.abs(self._predictor.factors[self._pieces] / widths[:, None]).max(axis=1)
        return sizes.clip(0.05, 1.0) / sizes
