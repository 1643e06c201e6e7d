"""MuJoCo's rules for a hit on a part of a prism that is inside the height field.

A hit is kept if its normal is one that the ground has there: on the top, or over a ridge between
the normals of the ridge's two sides. Any other hit is moved to the prism's top, or else discarded.

The geom's `rounding` holds the whole margin, whereas MuJoCo adds half of it to the prism.
"""

from dataclasses import replace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import Value, invert, maximum, minimum, select, when
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.collision.terrain_grid import Grid, Solid, Triangle
from zoplan.physics.compiled.collision.terrain_prisms import Hit, either, face_hit

# These are MuJoCo's tolerance for lengths and sines, and its cosine for parallel directions.
_SLACK, _PARALLEL = 1e-5, 0.99999
_MOST_DEEPENING = 7.0
_TILT = 0.25  # This tilts the direction in which a second point of the geom's underside is taken.
# These name what a hit's normal leans over. Among a triangle's edges, the greatest value decides.
_NOTHING, _RIDGE, _INSIDE, _FLAT = -1.0, 0.0, 1.0, 2.0


def on_surface(
    grid: Grid, triangle: Triangle, solid: Solid, hit: Hit, margin: Value, lanes: Value
) -> Hit:
    """Return the hit itself, the hit moved to the prism's top, or a far one if it is discarded."""
    result, cosine = Variable(hit), hit.normal @ triangle.normal
    with when(leans := lanes & invert(_are_parallel(hit.normal, triangle.normal))):
        verdict = Variable[Value](_NOTHING)
        for k in range(3):
            with when(
                on_edge := leans & (hit.edges[k] > hit.on_wall) & (cosine > grid.table.least_cosine)
            ):
                found = _seam(triangle, k, grid.neighbour_normal(triangle, k), hit.normal)
                verdict.set(maximum(select(on_edge, found, _NOTHING), verdict.get()))
        with when(moves := leans & (abs(verdict.get() - _RIDGE) > 0.5)):
            moved = _projected(triangle, solid, hit, margin, verdict.get() >= _FLAT)
            result.set(either(moves, moved, hit))
    return result.get()


def _are_parallel(first: np.ndarray, second: np.ndarray) -> Value:
    """Compare two unit vectors by their chord, since float32 cannot resolve a cosine near 1."""
    return (first - second) @ (first - second) < 2.0 * (1.0 - _PARALLEL)


def _seam(triangle: Triangle, k: int, neighbour: np.ndarray, normal: np.ndarray) -> Value:
    outward, edge = triangle.outward(k), triangle.edge(k)
    is_past = normal @ sp.cross(edge, neighbour) > _SLACK * sp.norm(edge)
    on_ridge = select(is_past, _INSIDE, _RIDGE)
    otherwise = select(_are_parallel(neighbour, triangle.normal), _FLAT, _INSIDE)
    found = select(outward @ neighbour > _SLACK, on_ridge, otherwise)
    return select(outward @ normal > _SLACK, found, _NOTHING)


def _projected(triangle: Triangle, solid: Solid, hit: Hit, margin: Value, is_flat: Value) -> Hit:
    """Return a hit at the first of four points of the geom that is under the top, not too deep."""
    normal, slack, raised = triangle.normal, margin + _SLACK, 0.5 * margin
    centre, limit = triangle.height(sp.zeros(3)), slack - _MOST_DEEPENING * hit.distance
    inner = replace(solid, rounding=solid.rounding - raised)
    lowest, touched = inner.support(-normal), hit.point + hit.normal * raised
    deepest = triangle.height(lowest) - raised
    emerges = centre + inner.extent(normal) - raised >= -_SLACK

    is_behind = (lowest - touched) @ hit.normal + hit.distance <= slack
    has_lowest = emerges & is_behind & (triangle.overhang(lowest) <= _SLACK)

    # If the hit's own point is not under the triangle, take the point under the triangle's middle
    # on a chord of the geom.
    middle = sum(triangle.corners) / 3.0
    way = middle - lowest - normal * (normal @ (middle - lowest))
    chord = inner.support(sp.normalised(sp.normalised(way) * _TILT - normal)) - lowest
    length = chord @ sp.normalised(way)
    has_chord = (length > sp.TINY) & (sp.norm(way) <= length + _SLACK)
    on_chord = lowest + chord * minimum(sp.norm(way) / maximum(length, sp.TINY), 1.0)
    is_under = triangle.overhang(touched) <= _SLACK
    other = sp.where(is_under, touched, middle + normal * triangle.height(on_chord))
    depth = raised - triangle.height(other)
    has_other = emerges & invert(is_flat) & (-deepest <= limit) & (is_under | has_chord)
    has_other = (
        has_other & (other @ normal <= slack) & (depth > 0.0) & (is_under | (depth <= limit))
    )

    is_sunk = (is_flat & invert(emerges)) | (invert(is_flat) & (centre <= slack))
    is_buried = is_sunk & (triangle.overhang(sp.zeros(3)) <= _SLACK)
    point = sp.where(has_other & invert(has_lowest), other, lowest) - normal * raised
    exists = (deepest < 0.0) & (has_lowest | has_other | is_buried)
    return face_hit(select(exists, triangle.height(point), FAR), normal, point)
