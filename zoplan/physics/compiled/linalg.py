"""Small dense systems."""

import numpy as np


def solve_general(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a small system whose symmetric part is positive definite, which needs no pivoting."""
    rows = np.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        rows[k] = rows[k] / rows[k, k]
        for i in set(range(len(rhs))) - {k}:
            rows[i] = rows[i] - rows[k] * rows[i, k]
    return rows[:, -1]
