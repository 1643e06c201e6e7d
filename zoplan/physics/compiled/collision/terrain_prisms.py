"""Where a sphere, a capsule or a box overlaps least with one prism of a height field.

MuJoCo searches for this with GJK and EPA. Here it is in closed form, for a prism with no bottom.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.memory import map_leaves
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, maximum, minimum, select
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.collision.terrain_grid import Solid, Triangle

_AXES = sp.snap(np.eye(3))
_PARALLEL = 1e-8  # the squared sine below which two edges have no axis
_ROUNDING = 1e-7  # of a separation, relative to the size of a box
_ON_SURFACE = 1e-5  # a centre line that is this near has no direction in float32


@dataclass(frozen=True)
class Hit:
    """The geom's deepest `point` along a `normal`, and the features that meet there.

    Attributes:
        edges: 1 for each edge of the top on which the prism's feature lies. A corner lies on two.
        on_wall: 1 if that feature is a wall, or an edge between walls.
        along: For an edge of a box, 1 for the axis along which it runs.
    """

    distance: Value
    normal: np.ndarray
    point: np.ndarray
    edges: np.ndarray
    on_wall: Value
    along: np.ndarray


def either(condition: Value, if_true: Hit, if_false: Hit) -> Hit:
    """Return one of two hits in each lane, as `select` does for numbers."""
    return map_leaves(partial(select, condition), if_true, if_false)


def face_hit(distance: Value, normal: np.ndarray, point: np.ndarray, on_wall: Value = 0.0) -> Hit:
    """Return a hit on the prism's top or on one of its walls."""
    return Hit(distance, normal, point, sp.zeros(3), on_wall, sp.zeros(3))


def sphere_hit(triangle: Triangle, sphere: Solid) -> Hit:
    """Return a sphere's hit on a prism. It is valid unless the sphere `pierces` the prism."""
    return _rounded(_nearest(triangle, sp.zeros(3)), sphere)


def capsule_hit(triangle: Triangle, capsule: Solid) -> Hit:
    """Return a capsule's hit on a prism. It is valid unless the capsule `pierces` the prism."""
    axis, half = capsule.mat[:, 2], capsule.halves[2]
    hits = []
    for k, corner in enumerate(triangle.corners):
        edge = triangle.edge(k)
        here = clip(_crossing(corner, edge, axis), -half, half)
        there = clip((axis * here - corner) @ edge / (edge @ edge), 0.0, 1.0)
        start = corner + edge * there
        point = axis * clip(start @ axis, -half, half)
        hits.append(_between(start, point, _edges_at(k, there), 0.0))
        point = axis * clip(_crossing(corner, _AXES[2], axis), -half, half)
        beside = _between(sp.vector([*corner[:2], point[2]]), point, sp.zeros(3), 1.0)
        hits.append(replace(beside, distance=select(point[2] < corner[2], beside.distance, FAR)))
    ends = [_nearest(triangle, axis * end) for end in (-half, half)]
    middle = _with_unit_normal(reduce(_nearer, hits))
    return _rounded(reduce(_nearer, [*ends, middle]), capsule)


def pierces(triangle: Triangle, solid: Solid) -> Value:
    """Return whether a sphere's centre or a capsule's centre line reaches the prism."""

    def heights(point: np.ndarray) -> list[Value]:
        walls = (triangle.wall(k) @ (point - triangle.corners[k]) for k in range(3))
        return [height - _ON_SURFACE for height in (triangle.height(point), *walls)]

    end = solid.mat[:, 2] * solid.halves[2]
    if is_zero(solid.halves[2]):
        return reduce(maximum, heights(end)) <= 0.0
    enters, leaves = stretch(list(zip(heights(-end), heights(end), strict=True)))
    return enters <= leaves


def stretch(limits: list[tuple[Value, Value]]) -> tuple[Value, Value]:
    """Return the part of [0, 1] in which no linear function is positive.

    `limits` has each function's values at 0 and at 1.
    """
    enters, leaves = 0.0, 1.0
    for start, end in limits:
        zero = start / (start - end)
        enters = maximum(enters, select(start > 0.0, select(end > 0.0, 2.0, zero), 0.0))
        leaves = minimum(leaves, select(end > 0.0, zero, 1.0))
    return enters, leaves


def box_hit(triangle: Triangle, box: Solid) -> Hit:
    """Return a box's hit on a prism, by the separating axis test in the box's frame."""
    corners, up = triangle.corners @ box.mat, box.mat[2]
    rounding = _ROUNDING * sum(box.halves)

    def tried(normal: np.ndarray, on_wall: float = 0.0) -> Hit:
        distance = -reduce(maximum, corners @ normal) - abs(normal) @ box.halves - box.rounding
        return face_hit(distance, normal, sp.zeros(3), on_wall)

    def across(j: int, edge: np.ndarray, hit: Hit) -> Hit:
        length = sp.cross(_AXES[j], edge) @ sp.cross(_AXES[j], edge)
        distance = select(length > _PARALLEL * (edge @ edge), hit.distance - rounding, -FAR)
        return replace(hit, distance=distance, along=_AXES[j])

    # A face wins ties. Three edges stand for a corner of the top that is yet to be found.
    hits = [tried(triangle.normal @ box.mat)]
    hits += [replace(tried(_AXES[j] * sign(up[j])), edges=sp.zeros(3) + 1.0) for j in range(3)]
    hits += [tried(triangle.wall(k) @ box.mat, 1.0) for k in range(3)]
    for j in range(3):
        level = sp.normalised(sp.cross(_AXES[j], up))
        hits += [across(j, up, tried(normal, 1.0)) for normal in (level, -level)]
        for k in range(3):
            edge = corners[k - 2] - corners[k]
            normal = sp.normalised(sp.cross(_AXES[j], edge))
            normal = normal * sign(normal @ up)
            hit = across(j, edge, replace(tried(normal), edges=_AXES[k]))
            is_outer = normal @ (corners[k] - corners[k - 1]) >= 0.0
            hits.append(replace(hit, distance=select(is_outer, hit.distance, -FAR)))
    return _located(triangle, box, reduce(_further, hits), rounding)


def _located(triangle: Triangle, box: Solid, hit: Hit, rounding: Value) -> Hit:
    """Add the contact point to a box's best axis, and convert the hit to the field's axes."""
    normal, is_crossing = box.mat @ hit.normal, sum(hit.along) > 0.5
    distance = hit.distance + select(is_crossing, rounding, 0.0)
    heights = triangle.corners @ normal
    highest = sp.where(heights[1] > heights[0], _AXES[1], _AXES[0])
    highest = sp.where(heights[2] > maximum(heights[0], heights[1]), _AXES[2], highest)
    corner, is_corner = highest @ triangle.corners, sum(hit.edges) > 2.5
    edge = hit.edges @ np.array([triangle.edge(k) for k in range(3)]) + _AXES[2] * hit.on_wall
    signs = sp.vector(map(sign, -hit.normal))
    middle, axis = box.mat @ (box.halves * (signs - signs * hit.along)), box.mat @ hit.along
    half = box.halves @ hit.along
    point = middle + axis * clip(_crossing(corner - middle, edge, axis), -half, half)
    point = sp.where(is_corner, corner + normal * distance, point - normal * box.rounding)
    edges = sp.where(is_corner, highest + np.roll(highest, -1), hit.edges)
    return Hit(distance, normal, point, edges, hit.on_wall, hit.along)


def _crossing(start: np.ndarray, edge: np.ndarray, axis: np.ndarray) -> Value:
    """Return how far along an axis through the origin it comes nearest to the line of an edge."""
    normal = sp.cross(axis, edge)
    return sp.cross(start, edge) @ normal / maximum(sp.TINY, normal @ normal)


def _nearest(triangle: Triangle, point: np.ndarray) -> Hit:
    """Return the prism's nearest feature to a point outside it, as a hit."""
    hits = []
    for k, corner in enumerate(triangle.corners):
        edge, arm = triangle.edge(k), point - corner
        beside = corner + edge * clip(arm[:2] @ edge[:2] / (edge[:2] @ edge[:2]), 0.0, 1.0)
        there, is_wall = clip(arm @ edge / (edge @ edge), 0.0, 1.0), point[2] < beside[2]
        start = sp.where(is_wall, sp.vector([*beside[:2], point[2]]), corner + edge * there)
        hits.append(_between(start, point, _edges_at(k, there), select(is_wall, 1.0, 0.0)))
    top = face_hit(triangle.height(point), triangle.normal, point)
    is_over = (top.distance >= 0.0) & (triangle.overhang(point) <= 0.0)
    return either(is_over, top, _with_unit_normal(reduce(_nearer, hits)))


def _edges_at(k: int, there: Value) -> np.ndarray:
    """Return a mask of the edges that hold the point at the fraction `there` along edge k."""
    ends = [select(there >= 1.0, 1.0, 0.0), select(there <= 0.0, 1.0, 0.0)]
    return np.roll(sp.vector([1.0, *ends]), k)


def _between(start: np.ndarray, point: np.ndarray, edges: np.ndarray, on_wall: Value) -> Hit:
    """Return a hit between two points. Its distance is squared, and its normal is the gap."""
    gap = point - start
    return Hit(gap @ gap, gap, point, edges, on_wall, sp.zeros(3))


def _with_unit_normal(hit: Hit) -> Hit:
    return replace(hit, distance=sp.norm(hit.normal), normal=sp.normalised(hit.normal))


def _rounded(hit: Hit, solid: Solid) -> Hit:
    point = hit.point - hit.normal * solid.rounding
    return replace(hit, distance=hit.distance - solid.rounding, point=point)


def _nearer(first: Hit, second: Hit) -> Hit:
    return either(second.distance < first.distance, second, first)


def _further(first: Hit, second: Hit) -> Hit:
    return either(second.distance > first.distance, second, first)
