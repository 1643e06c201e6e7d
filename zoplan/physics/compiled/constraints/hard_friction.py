"""Finds the friction force at which one constraint slips least, while all other forces are fixed.

Each function takes the inverse inertia A of the rows of friction, their residual r, and their
forces. It gives the new forces, and how much the change d lowers the cost `d' A d / 2 + d' r`.
"""

import math

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    select,
    sqrt,
)

SINGULAR = 1e-10  # MuJoCo's threshold
_ROUNDING = 1e-5
_NEWTON_STEPS = 20


def within_bounds(
    mobility: np.ndarray, residual: np.ndarray, forces: np.ndarray, bounds: np.ndarray, lanes: Value
) -> tuple[np.ndarray, Value]:
    """Update the rows one after the other, each within its bound.

    This serves dry friction and the edges of a pyramid.
    """
    forces, gain = forces.copy(), 0.0
    for k, bound in enumerate(bounds):
        free = forces[k] - residual[k] / maximum(sp.TINY, mobility[k, k])
        later = select(lanes, clip(free, -bound, bound), forces[k])
        change, forces[k] = later - forces[k], later
        gain = gain - change * (residual[k] + 0.5 * change * mobility[k, k])
        residual = residual + mobility[k] * change
    return forces, gain


def within_ball(
    mobility: np.ndarray, residual: np.ndarray, forces: np.ndarray, radius: Value, lanes: Value
) -> tuple[np.ndarray, Value]:
    """Update all rows at once, within the normal force `radius`, for an elliptic cone.

    Where A is singular, MuJoCo tries only zero friction.
    """
    is_regular = _is_regular(mobility)
    solves = lanes & is_regular & (radius > sp.TINY)
    wanted, identity = mobility @ forces - residual, sp.snap(np.eye(len(forces)))
    state = Variable((0.0, forces))
    # Newton's method on 1 / |x| = 1 / radius finds the constraint's multiplier from below.
    with loop(_NEWTON_STEPS):
        multiplier = state.get()[0]
        lower, pivots = _factored(mobility + identity * multiplier)
        x = _backward(lower, _forward(lower, wanted) / pivots)
        state.set((multiplier, x))
        is_outside = solves & (x @ x > radius * radius * (1.0 + _ROUNDING))
        leave_if(invert(any_lane(is_outside)))
        half = _forward(lower, x)
        rise = (x @ x) / (half / pivots @ half) * (sqrt(x @ x) / radius - 1.0)
        state.set((select(is_outside, multiplier + rise, multiplier), x))
    multiplier, x = state.get()
    x = x * select((multiplier > 0.0) | (x @ x > radius * radius), radius / sp.norm(x), 1.0)
    # On the rim of the cone, the plain formula would lose the gain in the rounding of the forces.
    change, slack = x - forces, radius * radius - forces @ forces
    slack = select(slack > _ROUNDING * radius * radius, slack, 0.0)
    gain = 0.5 * (mobility @ change @ change + multiplier * (change @ change + slack))
    gain_at_zero = forces @ (residual - 0.5 * (mobility @ forces))
    drops = lanes & invert(solves) & (gain_at_zero > -SINGULAR)
    return (
        sp.where(solves, x, sp.where(drops, sp.zeros(len(x)), forces)),
        select(solves, gain, select(drops, gain_at_zero, 0.0)),
    )


def _is_regular(matrix: np.ndarray) -> Value:
    """Return whether MuJoCo takes the matrix to be nonsingular.

    It tests the determinant of a small matrix, and each pivot of a larger one.
    """
    pivots, is_regular = _factored(matrix)[1], True
    for tested in [math.prod(pivots)] if len(matrix) <= 3 else pivots:
        is_regular = (tested >= SINGULAR) & is_regular
    for pivot, entry in zip(pivots, matrix.diagonal(), strict=True):
        is_regular = (pivot > _ROUNDING * entry) & is_regular
    return is_regular


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor the matrix as `L D L'`. Return L below its unit diagonal, and the diagonal of D."""
    rest, lower = matrix.copy(), sp.zeros(*matrix.shape)
    for k in range(len(matrix)):
        lower[k + 1 :, k] = rest[k + 1 :, k] / rest[k, k]
        rest[k + 1 :, k + 1 :] -= np.outer(lower[k + 1 :, k], rest[k + 1 :, k])
    return lower, rest.diagonal()


def _forward(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    values = values.copy()
    for k in range(len(values)):
        values -= lower[:, k] * values[k]
    return values


def _backward(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _forward(lower.T[::-1, ::-1], values[::-1])[::-1]
