"""A quadratic model of any torch cost, from its gradients at points near a rollout.

Autograd gives the gradient with respect to what the cost reads. Each of those entries is then moved
by about as much as the differences of the dynamics move it, at all times at once, and the change of
the gradient is a column of each step's Hessian. Such wide steps round off `abs` and `norm`.

Most entries are coupled with few others. So the entries form blocks, and one point moves an entry
of every block at once.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

Gradients = Callable[[np.ndarray], np.ndarray]
"""Gives the cost's gradients at N sets of outputs. Both are [ny, T, N]."""

_LEAST_WIDTH = 1e-4  # of an entry's size, or of one if that is less
_COUPLED = 1e-2  # a correlation below this is rounding, or too weak to matter
_SCOUTS = 3  # entries that each call moves alone, to find couplings that have newly appeared
_MOST_AT_ONCE = 64  # the first call moves every entry alone, in batches of so many


class CostModel:
    """Makes the quadratic models, and learns which of `count` outputs the cost couples."""

    def __init__(self, count: int) -> None:
        self._identity = np.eye(count, dtype=np.float32)
        self._is_coupled = self._identity > 0
        self._next_scout: int | None = None
        self._find_blocks()

    def quadratics(
        self, gradients: Gradients, outputs: np.ndarray, jacobians: np.ndarray
    ) -> Tensor:
        """Return each step's cost as a positive quadratic in (u, x, 1), [T, nz + 1, nz + 1].

        Args:
            gradients: Those of the cost.
            outputs: Those of the rollout, [T, ny].
            jacobians: How they change with (u, x), [T, ny, nz].
        """
        steps, count, size = jacobians.shape
        least = _LEAST_WIDTH * np.abs(outputs).max(axis=0).clip(1, 100).astype(np.float32)
        widths = np.maximum(torch.from_numpy(jacobians).abs().amax(dim=2).numpy().mean(0), least)
        if self._next_scout is None:
            self._scout_all(gradients, outputs, widths)
        scouts = (np.arange(min(_SCOUTS, count)) + (self._next_scout or 0)) % count
        self._next_scout = int(scouts[-1]) + 1
        moves = np.hstack([self._moves, self._identity[:, scouts]])
        centre, ahead, change = _probe(gradients, outputs, widths, moves)
        own = (np.arange(count), slice(None), self._colours)
        curvatures = change[own]
        # The mean of the gradients on both sides and at the centre smooths a kink.
        gradient = (centre + ahead[own] - curvatures * _signs(steps)) / 2
        scaled = torch.from_numpy(jacobians / widths[:, None])
        rows = self._square_roots(change, curvatures, scaled)
        sizes = np.abs(change[..., -len(scouts) :]).max(axis=1)
        self._note_couplings(scouts, sizes, np.abs(curvatures).max(axis=1))
        quadratics = np.zeros((steps, size + 1, size + 1))
        quadratics[:, :-1, :-1] = (rows.mT @ rows).numpy()
        slopes = (torch.from_numpy(gradient.T[:, None]) @ scaled).numpy()[:, 0]
        quadratics[:, -1, :-1] = quadratics[:, :-1, -1] = slopes
        return torch.from_numpy(quadratics)

    def _scout_all(self, gradients: Gradients, outputs: np.ndarray, widths: np.ndarray) -> None:
        parts = np.split(self._identity, range(_MOST_AT_ONCE, len(widths), _MOST_AT_ONCE), axis=1)
        changes = (_probe(gradients, outputs, widths, moves)[2] for moves in parts)
        sizes = np.hstack([np.abs(change).max(axis=1) for change in changes])
        self._note_couplings(np.arange(len(sizes)), sizes, sizes.diagonal())

    def _note_couplings(self, moved: np.ndarray, sizes: np.ndarray, own: np.ndarray) -> None:
        """Learn from the sizes [ny, M] of the Hessians' columns `moved`, and of their diagonal."""
        least = _COUPLED * np.sqrt(np.outer(own, own[moved])) + 1e-6 * max(own.max(), sizes.max())
        found = sizes > least
        if (found & ~self._is_coupled[:, moved]).any():
            self._is_coupled[:, moved] |= found
            self._find_blocks()

    def _find_blocks(self) -> None:
        """Group the entries. An entry's colour is its place in its block."""
        labels = connected_components(self._is_coupled, directed=False)[1]
        members = np.bincount(labels)
        self._blocks = [np.flatnonzero(labels == label) for label in np.flatnonzero(members > 1)]
        self._is_alone = members[labels] == 1
        self._colours = np.zeros(len(labels), int)
        for block in self._blocks:
            self._colours[block] = np.arange(len(block))
        self._moves = np.eye(members.max(), dtype=np.float32)[self._colours]

    def _square_roots(
        self, change: np.ndarray, curvatures: np.ndarray, jacobians: Tensor
    ) -> Tensor:
        """Return rows R [T, rows, nz] for which R'R is J'HJ, without the negative part of H."""
        alone = self._is_alone & (curvatures.max(axis=1) > 0)
        roots = np.sqrt(np.maximum(curvatures[alone].T, 0))
        rows = [torch.from_numpy(roots[..., None] * jacobians.numpy()[:, alone])]
        for block in self._blocks:
            hessians = change[block, :, : len(block)].swapaxes(0, 1)
            values, vectors = torch.linalg.eigh(
                torch.from_numpy(hessians + hessians.swapaxes(1, 2))
            )
            factors = vectors.numpy() * np.sqrt(np.maximum(values.numpy() / 2, 0))[:, None]
            rows.append(
                torch.from_numpy(factors).mT @ torch.from_numpy(jacobians.numpy()[:, block])
            )
        return torch.cat(rows, dim=1)


def _probe(
    gradients: Gradients, outputs: np.ndarray, widths: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move the outputs both ways by each column of `moves` [ny, M], which is in widths.

    Return the gradient at the outputs [ny, T], that after each move forwards [ny, T, M], and its
    change per width along each move [ny, T, M]. All are for outputs that are measured in widths.
    """
    count = moves.shape[1]
    signs = _signs(len(outputs))[:, None]
    both_ways = np.hstack([moves, -moves, np.zeros_like(moves[:, :1])]) * widths[:, None]
    slopes = gradients(outputs.T[:, :, None] + both_ways[:, None] * signs)
    slopes *= widths[:, None, None]
    ahead = slopes[..., :count]
    return slopes[..., -1], ahead, (ahead - slopes[..., count:-1]) * (signs / 2)


def _signs(steps: int) -> np.ndarray:
    """Return the way that each step moves. So a cost on rates of change shows all its curvature."""
    return 1 - 2 * (np.arange(steps, dtype=np.float32) % 2)
