"""Lower bounds on the distance between two convex geoms, which rule a contact out cheaply."""

import functools
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import gather
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    nearest_integer,
    select,
    when,
)
from zoplan.physics.compiled.collision.points import Shape
from zoplan.physics.compiled.model.meshes import SEED_STEPS, SEEDS

_ENDLESS = 2**24


def box_gap(pos: np.ndarray, mat: np.ndarray, first: np.ndarray, second: np.ndarray) -> Value:
    """The widest gap along six face normals, for a second box at `pos` and `mat` in the first."""
    spread = abs(mat)
    gaps = [*(abs(pos) - first - spread @ second), *(abs(pos @ mat) - second - first @ spread)]
    return functools.reduce(maximum, gaps)


def bounds_gap(a: Shape, b: Shape, own_a: SimpleNamespace, own_b: SimpleNamespace) -> Value:
    """Between the bounding boxes of two geoms, which come with their records."""
    mat = a.mat.T @ b.mat
    pos = (b.pos - a.pos) @ a.mat + (mat @ own_b.centre - own_a.centre)
    return box_gap(pos, mat, own_a.halves, own_b.halves) - (own_a.rounding + own_b.rounding)


def bounds_extent(own: SimpleNamespace, direction: np.ndarray) -> Value:
    """How far a geom's bounding box reaches along a unit vector in the geom's frame."""
    return direction @ own.centre + abs(direction) @ own.halves + own.rounding


def extent(own: SimpleNamespace, direction: np.ndarray, lanes: Value) -> Value:
    """How far a geom reaches along a unit vector in its frame. It holds in `lanes` alone."""
    centre = direction @ own.centre
    reach = Variable(centre + abs(direction) @ own.straight + sp.norm(direction * own.curved))
    with when(own.hull > 0):
        reach.set(_climb(own, direction, lanes))
    return reach.get()


def _climb(own: SimpleNamespace, direction: np.ndarray, lanes: Value) -> Value:
    """On a convex hull, a vertex that has no higher neighbour is the highest."""

    def height_at(row: Value) -> tuple[Value, Value]:
        *vertex, neighbours = gather(own.hull, row, own.last_hull_row)
        return direction @ sp.vector(vertex), neighbours

    scale = SEED_STEPS / functools.reduce(maximum, abs(direction), sp.TINY)
    x, y, z = (nearest_integer(entry * scale) for entry in direction)
    side = 2.0 * SEED_STEPS + 1
    best = Variable(sp.vector(height_at((x * side + y) * side + z + SEEDS // 2)))
    with loop(_ENDLESS):
        before, neighbours = best.get()
        row = Variable(abs(neighbours))
        with loop(_ENDLESS):
            found = sp.vector(height_at(row.get()))
            best.set(sp.where(found[0] > best.get()[0], found, best.get()))
            goes_on = lanes & (found[1] > 0.0)
            leave_if(invert(any_lane(goes_on)))
            row.set(row.get() + select(goes_on, 1.0, 0.0))
        leave_if(invert(any_lane(lanes & (best.get()[0] > before))))
    return best.get()[0]
