"""The GJK search (Gilbert, Johnson and Keerthi) for the nearest point of a Minkowski difference."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.memory import Variable, map_leaves
from zoplan.physics.compiled.codegen.scalars import as_real
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.collision.convex.difference import Difference
from zoplan.physics.compiled.collision.points import FAR

UNDECIDED, APART, NEAR, TOUCHING, ENCLOSED, UNASKED = map(float, range(6))
MOST_ITERATIONS = 32
# The search for a gap ends once an axis shows this share of the true one. An axis that shows less
# is soon out of date.
_GOOD_ENOUGH = 0.2
_CONVERGED = 1e-13  # square metres


@dataclass(frozen=True)
class Simplex:
    """Up to three support points, and their point that is `nearest` to the origin.

    Attributes:
        corners: Their numbers [3]. If there are fewer than three, the newest repeats.
        weights: Their shares [3] in `nearest`. The newest has zero here, and gets the rest.
    """

    corners: np.ndarray
    weights: np.ndarray
    nearest: np.ndarray


@dataclass(frozen=True)
class Gap:
    """How the search has ended in each lane.

    Attributes:
        axis, width: The axis that parted the solids most, and how far.
        last: The number of the last support point. For `ENCLOSED`, it and the simplex make a
            tetrahedron around the origin.
    """

    outcome: Value
    axis: np.ndarray
    width: Value
    simplex: Simplex
    last: Value

    def ended(self, outcome: float) -> Value:
        """Return the lanes with this outcome."""
        return abs(self.outcome - outcome) < 0.5


def find_gap(
    difference: Difference,
    guess: np.ndarray,
    radii: np.ndarray,
    enough: Value,
    touching: Value,
    lanes: Value,
) -> Gap:
    """Find how far apart the cores are, once inflated by the `radii`. `guess` is a unit axis.

    They are `APART` once an axis shows a gap above `enough`, and `TOUCHING` if the gap is at most
    `touching`. In between they are `NEAR`. They overlap if the origin is `ENCLOSED`.
    """
    outcome, last = Variable[Value](select(lanes, UNDECIDED, UNASKED)), Variable[Value](0.0)
    simplex, points = Variable(Simplex(*sp.zeros(3, 3))), Variable(sp.zeros(3, 3))
    best, trial = Variable(sp.vector([*guess, -FAR])), Variable(sp.vector([*guess, FAR]))

    def is_open() -> Value:
        return outcome.get() < APART

    def end(condition: Value, value: float) -> None:
        outcome.set(select(is_open() & condition, value, outcome.get()))

    with loop(MOST_ITERATIONS) as number:
        leave_if(invert(any_lane(is_open())))
        axis, (most,) = np.split(trial.get(), [3])
        top = difference.add_support(number, axis, radii, is_open())
        width = -(axis @ top)
        last.set(select(is_open(), as_real(number), last.get()))
        is_wider = is_open() & (width > best.get()[3])
        best.set(sp.where(is_wider, sp.vector([*axis, width]), best.get()))
        spare = select(number > 0, maximum(0.0, _GOOD_ENOUGH * (most - enough)), 0.0)
        end(best.get()[3] - enough > spare, APART)
        end(((most - width) * most < _CONVERGED) & (width > 0.0), NEAR)
        leave_if(invert(any_lane(is_open())))
        with when(number < 1):
            points.set(np.array([top] * 3))
        old, old_points = simplex.get(), points.get()
        end(_encloses_origin(old.corners, old_points, top), ENCLOSED)
        squared, weights, nearest = _nearest(old.corners, old_points, top, is_open())
        corners = sp.vector(
            select(w > 0.0, c, last.get()) for w, c in zip(weights, old.corners, strict=True)
        )
        simplex.set(map_leaves(partial(select, is_open()), Simplex(corners, weights, nearest), old))
        points.set(
            np.array([sp.where(w > 0.0, p, top) for w, p in zip(weights, old_points, strict=True)])
        )
        distance = sqrt(maximum(sp.TINY**2, squared))
        end(distance <= touching, TOUCHING)
        end(distance >= most, NEAR)
        trial.set(sp.vector([*(-nearest / distance), distance]))
    return Gap(outcome.get(), best.get()[:3], best.get()[3], simplex.get(), last.get())


def _encloses_origin(corners: np.ndarray, points: np.ndarray, top: np.ndarray) -> Value:
    """The origin lies over the triangle of the `points`, on the side of `top`."""
    (p, q, r), (a, b, c) = points, corners
    side = sp.cross(p, q) @ r
    first, second, third = (sp.cross(u, v) @ top * side < 0.0 for u, v in ((p, q), (q, r), (r, p)))
    return first & second & third & (abs((a - b) * (b - c) * (c - a)) > 0.5)


def _nearest(
    corners: np.ndarray, points: np.ndarray, top: np.ndarray, lanes: Value
) -> tuple[Value, np.ndarray, np.ndarray]:
    """Find the nearest point on the edges and triangles from the `points` [3, 3] to `top`.

    Return its squared distance from the origin, the weights [3] of the `points`, and the point.
    """
    edges, units = points - top, sp.snap(np.eye(3))
    best = Variable(sp.vector([FAR, 0, 0, 0, *top]))

    def offer(exists: Value, weights: np.ndarray, point: np.ndarray) -> None:
        found = sp.vector([point @ point, *weights, *point])
        best.set(sp.where(exists & (found[0] < best.get()[0]), found, best.get()))

    for k, edge in enumerate(edges):
        along = clip(-(top @ edge) / maximum(sp.TINY**2, edge @ edge), 0.0, 1.0)
        # Of corners that are the same point, only the first may stay.
        is_new = np.bitwise_and.reduce([True, *(abs(c - corners[k]) > 0.5 for c in corners[:k])])
        offer(is_new, units[k] * along, top + edge * along)
    for i, j in itertools.combinations(range(3), 2):
        with when(exists := lanes & (abs(corners[i] - corners[j]) > 0.5)):
            normal = sp.cross(edges[i], edges[j])
            area, turned = normal @ normal, sp.cross(normal, top)
            first, second = -(turned @ edges[j]), turned @ edges[i]
            with when(
                is_inside := exists & (first > 0.0) & (second > 0.0) & (first + second < area)
            ):
                weights = (units[i] * first + units[j] * second) / area
                offer(is_inside, weights, normal * (normal @ top / area))
    (squared,), weights, nearest = np.split(best.get(), [1, 4])
    return squared, weights, nearest
