"""Sparse symmetric systems. Structural zeros fold away, so the tree's sparsity costs nothing."""

import numpy as np

from zoplan.physics.compiled.codegen.symbols import is_zero


def solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a positive definite system, of which only the lower triangle is read.

    Elimination runs from the last unknown to the first, leaves before their parents. For a
    kinematic tree that fills in nothing.
    """
    a, x = matrix.copy(), rhs.copy()
    size = len(x)
    for k in reversed(range(size)):
        coupled = [i for i in range(k) if not is_zero(a[k, i])]
        for position in reversed(range(len(coupled))):
            i = coupled[position]
            factor = a[k, i] / a[k, k]
            for j in coupled[: position + 1]:
                a[i, j] -= factor * a[k, j]
            x[i] -= factor * x[k]
            a[k, i] = factor
        x[k] = x[k] / a[k, k]
    for k in range(size):
        for i in range(k):
            x[k] -= a[k, i] * x[i]
    return x


def solve_general(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a small system whose symmetric part is positive definite, which needs no pivoting."""
    rows = np.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        rows[k] = rows[k] / rows[k, k]
        for i in set(range(len(rhs))) - {k}:
            rows[i] = rows[i] - rows[k] * rows[i, k]
    return rows[:, -1]
