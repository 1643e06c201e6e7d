"""The backward pass: the best linear law for linear dynamics and a quadratic cost, within bounds.

Each step's variables are z = (u, x, 1), so that one matrix holds a quadratic with its gradient.
"""

import numpy as np
from scipy.linalg.lapack import dgesv
from torch import Tensor

_HOLDING = 1e6  # times a control's own curvature: the spring that holds it at a bound
_ACTIVE_SET_PASSES = 4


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
    # The large products are torch's, since NumPy's would wake threads that compete with the
    # rollouts. The small steps are NumPy's, whose calls take less time.
    value = dynamics.new_zeros(size, size)
    products = list(zip(dynamics.unbind(), dynamics.mT.unbind(), costs.unbind(), strict=True))
    quadratics = costs.numpy()
    with np.errstate(all="ignore"):
        for t in reversed(range(steps)):
            forward, backward, cost = products[t]
            cost.addmm_(backward, value @ forward)
            rows = quadratics[t, :nu]
            law = laws[t]
            law[:] = -_solved(rows[:, :nu], rows[:, nu:])
            if ((law[:, -1] < low[t]) | (law[:, -1] > high[t])).any():
                _hold_at_bounds(rows, law, low[t], high[t])
            uneven = quadratics[t, nu:, nu:] + rows[:, nu:].T @ law
            np.multiply(uneven + uneven.T, 0.5, out=value.numpy())
    return laws if np.isfinite(laws).all() else None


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
