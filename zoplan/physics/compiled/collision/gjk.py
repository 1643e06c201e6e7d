"""The GJK search (Gilbert, Johnson and Keerthi) for an axis that separates two convex geoms.

It serves one sample at a time, since few need it in the same step. Every value is then the same in
all lanes, which leaves the lanes free to try the neighbours of a hull's vertex side by side.
"""

import functools
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import record, side_by_side
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.lanes import as_index, first_lane, highest, lane_count
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    leave_if,
    loop,
    maximum,
    nearest_integer,
    select,
    when,
)
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.model.meshes import SEED_STEPS, SEEDS

_ITERATIONS, _ENDLESS = 16, 2**24
# The search ends once an axis shows this share of the true gap. One that shows less is soon out of
# date.
_GOOD_ENOUGH = 0.5
_COORDINATE, _BOUND = np.dtype([("value", "f4")]), np.dtype([("value", "i4")])


def support(own: SimpleNamespace, direction: np.ndarray) -> np.ndarray:
    """Return a geom's support point: its furthest point along a unit vector in its frame.

    The geom's rounding is left out.
    """
    corner = own.centre + own.straight * sp.vector(map(sign, direction))
    point = Variable(corner + own.curved * sp.normalised(direction * own.curved))
    with when(own.hull > 0):
        point.set(_climb([own.hull + own.hull_stride * k for k in range(5)], direction))
    return point.get()


def _climb(table: list[Value], direction: np.ndarray) -> np.ndarray:
    """Return a convex hull's highest vertex along `direction`, by hill climbing.

    On a convex hull, a vertex that has no higher neighbour is the highest.
    """

    def vertex(column: Value) -> np.ndarray:
        return sp.vector(record(row, _COORDINATE, column).value for row in table[:3])

    def neighbours(column: Value) -> tuple[Value, ...]:
        return tuple(record(row, _BOUND, column).value for row in table[3:])

    scale, side = SEED_STEPS / functools.reduce(maximum, abs(direction)), 2.0 * SEED_STEPS + 1
    x, y, z = (nearest_integer(entry * scale) for entry in direction)
    seed = as_index((x * side + y) * side + z + SEEDS // 2, SEEDS - 1)
    best, untried = Variable((seed, direction @ vertex(seed))), Variable(neighbours(seed))
    with loop(_ENDLESS):
        start, end = untried.get()
        leave_if(start >= end)
        heights = direction @ sp.vector(side_by_side(row + start * 4) for row in table[:3])
        untried.set((start + lane_count(), end))
        with when(heights > best.get()[1]):
            height = highest(heights)
            column = start + first_lane(heights >= height)
            best.set((column, height))
            untried.set(neighbours(column))
    return vertex(best.get()[0])


def parting_axis(
    first: SimpleNamespace,
    second: SimpleNamespace,
    pose: tuple[np.ndarray, np.ndarray],
    guess: np.ndarray,
    wanted: Value,
) -> tuple[np.ndarray, Value]:
    """Return an axis from the first geom to the second, and how far apart they are along it.

    The search goes on from `guess` if that shows no more than the `wanted` gap. The axes, and the
    first geom's `pose`, are in the second's frame.
    """
    (pos, mat), rounding = pose, first.rounding + second.rounding
    least = wanted + rounding
    best, trial = Variable(sp.vector([*guess, -FAR])), Variable(sp.vector([*guess, FAR]))
    simplex = Variable(sp.zeros(3, 3))
    with loop(_ITERATIONS) as iteration:
        axis, (most,) = np.split(trial.get(), [3])
        point = support(second, -axis) - (pos + mat @ support(first, axis @ mat))
        found = sp.vector([*axis, axis @ point])
        best.set(sp.where(found[3] > best.get()[3], found, best.get()))
        excess = best.get()[3] - least
        leave_if(any_lane(excess > select(iteration > 0, _GOOD_ENOUGH * (most - least), 0.0)))
        with when(iteration < 1):
            simplex.set(np.array([point] * 3))
        nearest, corners = _nearest(point, simplex.get())
        distance = sp.norm(nearest)
        leave_if(any_lane((distance <= least) | (distance >= most)))  # they touch, or nearly
        simplex.set(corners)
        trial.set(sp.vector([*(nearest / distance), distance]))
    return best.get()[:3], best.get()[3] - rounding


def _nearest(new: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point nearest to the origin on the triangles from `new` to two `old` corners.

    The second result is the triangle that holds that point.
    """
    best = sp.vector([FAR, *new, *new, *new])
    for a, b in ((old[0], old[1]), (old[1], old[2]), (old[2], old[0])):
        u, v = a - new, b - new
        on_edge = new + u * clip(-(new @ u) / maximum(sp.TINY**2, u @ u), 0.0, 1.0)
        normal = sp.cross(u, v)
        area, turned = normal @ normal, sp.cross(normal, new)
        share_a, share_b = -(turned @ v), turned @ u
        is_inside = (share_a > 0.0) & (share_b > 0.0) & (share_a + share_b < area)
        point = sp.where(is_inside, normal * (normal @ new / area), on_edge)
        found = sp.vector([point @ point, *point, *a, *b])
        best = sp.where(found[0] < best[0], found, best)
    return best[1:4], np.array([new, best[4:7], best[7:]])
