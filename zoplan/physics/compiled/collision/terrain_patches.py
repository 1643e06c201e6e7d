"""The several contacts of a capsule or a box that lies nearly flat on a prism, as in MuJoCo.

Each function yields points, and the lanes that have them. The points that touch replace the prism's
single hit. Edges are taken in MuJoCo's order, which differs between the two halves of a cell.
"""

from collections.abc import Iterator

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import sign
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    select,
    when,
)
from zoplan.physics.compiled.collision.terrain_grid import Solid, Triangle
from zoplan.physics.compiled.collision.terrain_polygons import SQUARE, below, cut, four_corners
from zoplan.physics.compiled.collision.terrain_prisms import Hit, face_hit, stretch

COSINE, SINE = 0.996, 0.0888  # MuJoCo's thresholds for parallel faces and edges
_AXES = sp.snap(np.eye(3))
_Patch = Iterator[tuple[Hit, Value]]


def capsule_patch(triangle: Triangle, capsule: Solid, hit: Hit, lanes: Value) -> _Patch:
    """Yield the ends of the capsule's lowest line, clipped to the triangle."""
    normal, axis = triangle.normal, capsule.mat[:, 2]
    with when(lies := lanes & (hit.normal @ normal > COSINE) & (abs(axis @ normal) < SINE)):
        middle, arm = -normal * capsule.rounding, axis * capsule.halves[2]
        yield from _over(triangle, middle - arm, middle + arm, lies)


def box_patch(triangle: Triangle, box: Solid, hit: Hit, lanes: Value) -> _Patch:
    """Yield the points of a box on a prism, for the first of three cases that applies.

    The box's face lies on the prism's top, an edge of the top lies on the box's face, or the box's
    edge lies on the top.
    """
    top, normal = triangle.normal @ box.mat, hit.normal @ box.mat
    is_flat = (_largest(top) > COSINE) & (normal @ _face(top) > SINE)
    is_flat = is_flat & (hit.normal @ triangle.normal > SINE)
    with when(lanes & is_flat):
        yield from _face_on_top(triangle, box, _face(top), lanes & is_flat)

    lanes, up = lanes & invert(is_flat), box.mat @ _face(normal)
    slopes = [abs(up @ sp.normalised(triangle.edge(k))) for k in range(3)]
    fits = [(hit.edges[k] > 0.5) & (slopes[k] < SINE) for k in range(3)]
    edge = sp.where(triangle.side > 0.0, _first(fits, (2, 1, 0)), _first(fits, (0, 2, 1)))
    is_across = (_largest(normal) > COSINE) & (sum(edge) > 0.5)
    with when(lanes & is_across):
        ends = edge @ triangle.corners, np.roll(edge, 1) @ triangle.corners
        yield from _edge_on_face(box, _face(normal), *ends, lanes & is_across)

    along = _first([(abs(top[j]) < SINE) & (hit.along[j] >= sum(hit.along)) for j in range(3)])
    lies = lanes & invert(is_across) & (hit.normal @ triangle.normal > COSINE) & (sum(along) > 0.5)
    with when(lies):
        corner = box.halves * sp.vector(map(sign, -normal))
        middle = box.mat @ (corner - corner * along) - triangle.normal * box.rounding
        arm = box.mat @ (corner * along)
        yield from _over(triangle, middle + arm, middle - arm, lies)


def _face_on_top(triangle: Triangle, box: Solid, face: np.ndarray, lanes: Value) -> _Patch:
    """Yield the corners of the overlap of the triangle and the box's side opposite `face`."""
    up, normal, (x, y, z) = box.mat @ face, triangle.normal, face
    # With these axes, the corners of the side come in MuJoCo's order.
    sides = sp.vector([0, abs(x) + abs(z), y]), sp.vector([z - abs(y), 0, -x])
    axes = np.column_stack([box.mat @ (side * box.halves) for side in sides])
    middle = -(box.mat @ (face * box.halves)) - up * box.rounding

    def line(direction: np.ndarray, k: int) -> np.ndarray:
        return sp.vector([*(direction @ axes), direction @ (middle - triangle.corners[k])])

    polygon, edges = SQUARE, [line(triangle.outward(k), k) for k in range(3)]
    for k in (2, 1, 0):
        polygon = cut(polygon, sp.where(triangle.side > 0.0, edges[k - 1], edges[k]))
    polygon = below(polygon, line(normal, 0))
    chosen, left = Variable(four_corners(polygon, lanes)), Variable(polygon.count)
    with loop(4):
        leave_if(invert(any_lane(exists := lanes & (left.get() > 0.0))))
        point = middle + axes @ polygon.corner(chosen.get()[0])
        chosen.set(np.roll(chosen.get(), -1))
        left.set(left.get() - 1.0)
        height = triangle.height(point)
        distance = height * (up @ normal)
        yield face_hit(distance, up, point - normal * height + up * distance), exists


def _edge_on_face(
    box: Solid, face: np.ndarray, start: np.ndarray, end: np.ndarray, lanes: Value
) -> _Patch:
    """Yield the ends of an edge, clipped to the side of the box that is opposite `face`."""
    up, limits = box.mat @ face, []
    for axis in (abs(np.roll(face, k)) for k in (1, 2)):
        a, b, half = start @ box.mat @ axis, end @ box.mat @ axis, box.halves @ axis
        limits += [(a - half, b - half), (-a - half, -b - half)]
    enters, leaves = stretch(limits)
    for there in (enters, leaves):
        point = start + (end - start) * there
        distance = -(up @ point) - abs(face) @ box.halves - box.rounding
        yield face_hit(distance, up, point + up * distance), lanes & (enters <= leaves)


def _over(triangle: Triangle, start: np.ndarray, end: np.ndarray, lanes: Value) -> _Patch:
    """Yield the ends of the part of a segment that is over the triangle, seen along the normal."""
    sides = [(triangle.outward(k), triangle.corners[k]) for k in range(3)]
    enters, leaves = stretch([(out @ (start - at), out @ (end - at)) for out, at in sides])
    for there in (enters, leaves):
        point = start + (end - start) * there
        yield face_hit(triangle.height(point), triangle.normal, point), lanes & (enters <= leaves)


def _largest(direction: np.ndarray) -> Value:
    x, y, z = abs(direction)
    return maximum(maximum(x, y), z)


def _face(direction: np.ndarray) -> np.ndarray:
    """Return the normal of the box's face that is within 30 degrees of a direction, or zero."""
    return sp.vector(select(abs(x) > 0.866, sign(x), 0.0) for x in direction)


def _first(conditions: list[Value], order: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    """Return a one-hot vector for the first of three conditions that holds, in `order`."""
    chosen = sp.zeros(3)
    for k in reversed(order):
        chosen = sp.where(conditions[k], _AXES[k], chosen)
    return chosen
