"""Least squares within bounds, in a time that grows linearly with the number of unknowns."""

import numpy as np
from scipy.optimize import nnls

_BOUND_WEIGHT = 1e4  # of the equation that enforces a bound


def bounded_least_squares(
    matrix: np.ndarray, target: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the x [n] between `low` and `high` that minimises `|matrix @ x - target|`.

    The columns of `matrix` [m, n] should have norms near 1. SciPy's `lsq_linear` iterates in
    Python, which is too slow for a control loop, so the problem is posed for its compiled `nnls`.
    The unknowns of that are the steps up and down from the allowed point nearest to zero. A step
    that passes its bound gets an equation `step + slack = room`, and the problem is solved again.
    """
    start = np.clip(0.0, low, high)
    rooms = np.concatenate([high - start, start - low])
    steps = np.flatnonzero(rooms > 0)
    if not steps.size or not len(matrix):
        return start
    rooms = rooms[steps]
    unknowns = steps % len(start)
    signs = np.where(steps < len(start), 1.0, -1.0)
    columns = matrix[:, unknowns] * signs
    wanted = target - matrix @ start
    is_bounded = np.zeros(len(steps), bool)
    while True:
        bounded = np.flatnonzero(is_bounded)
        slacks = np.arange(len(bounded))
        system = np.zeros((len(matrix) + len(bounded), len(steps) + len(bounded)))
        system[: len(matrix), : len(steps)] = columns
        system[len(matrix) + slacks, bounded] = _BOUND_WEIGHT
        system[len(matrix) + slacks, len(steps) + slacks] = _BOUND_WEIGHT
        right = np.concatenate([wanted, _BOUND_WEIGHT * rooms[bounded]])
        try:
            sizes = nnls(system, right, maxiter=30 * system.shape[1])[0][: len(steps)]
        except RuntimeError:  # it did not converge, which the caller sees in the residual
            return start
        has_passed = (sizes > rooms) & ~is_bounded
        if not has_passed.any():
            return np.clip(start + np.bincount(unknowns, signs * sizes, len(start)), low, high)
        is_bounded |= has_passed
