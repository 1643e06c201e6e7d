"""The backward pass: the best linear law for linear dynamics and a quadratic cost, within bounds.

Each step's variables are z = (u, x, 1), so that one matrix holds a quadratic with its gradient.
"""

import numpy as np
import torch
from scipy.linalg.lapack import dgesv
from torch import Tensor

_HOLDING = 1e6  # times a control's own curvature: the spring that holds it at a bound
_ACTIVE_SET_PASSES = 4
_THREADED_PRODUCT = 2**18  # multiplications, from which OpenBLAS uses threads


def backward_pass(
    dynamics: Tensor, costs: Tensor, low: np.ndarray, high: np.ndarray
) -> np.ndarray | None:
    """Return the law [T, nu, nx + 1] that gives u from (x, 1), or None if the numbers break down.

    Args:
        dynamics: The matrices that give the next (x, 1) from z, [T, nx + 1, nu + nx + 1].
        costs: Each step's cost is z' C z / 2, for these symmetric C. They are overwritten.
        low, high: The bounds of u where x is zero, [T, nu]. A control at a bound has no feedback.
    """
    steps, size, _ = dynamics.shape
    nu = low.shape[1]
    laws = np.empty((steps, nu, size))
    quadratics = costs.numpy()
    value = np.zeros((size, size))
    # NumPy's calls take less time than torch's, but its large products would wake threads that
    # compete with the rollouts.
    product = np.dot if size * (nu + size) ** 2 < _THREADED_PRODUCT else _torch_product
    with np.errstate(all="ignore"):
        for t, forward in reversed(list(enumerate(dynamics.numpy()))):
            quadratic = quadratics[t]
            quadratic += product(forward.T, product(value, forward))
            rows = quadratic[:nu]
            law = np.negative(_solved(rows[:, :nu], rows[:, nu:]), out=laws[t])
            change = law[:, -1]
            if np.count_nonzero((change < low[t]) | (change > high[t])):
                _hold_at_bounds(rows, law, low[t], high[t])
            value = product(rows[:, nu:].T, law)
            value += quadratic[nu:, nu:]
            value = (value + value.T) * 0.5
    return laws if np.isfinite(laws).all() else None


def _torch_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return torch.mm(torch.from_numpy(left), torch.from_numpy(right)).numpy()


def _solved(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the solution of a linear system, or NaN if it has none."""
    *_, solution, singular = dgesv(matrix, columns)
    return solution * np.nan if singular else solution


def _hold_at_bounds(rows: np.ndarray, law: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Solve for the `law` again, with stiff springs on the controls that press against a bound.

    `rows` are the controls' rows of the step's quadratic. They gain the springs' gradient.
    """
    nu = len(law)
    curvature = rows[:, :nu]
    gradient = rows[:, -1].copy()
    stiffness = _HOLDING * curvature.diagonal()
    held = None
    for _ in range(_ACTIVE_SET_PASSES):
        # A spring stretches a little, so its control lies beyond the bound for as long as it pulls.
        nearest = np.minimum(np.maximum(law[:, -1], low), high)
        sides = np.sign(law[:, -1] - nearest)
        if held is not None and (sides == held).all():
            return
        held = sides
        springs = stiffness * np.abs(held)
        rows[:, -1] = gradient - springs * nearest
        law[:] = -_solved(curvature + np.diag(springs), rows[:, nu:])
