"""Box against box, by the separating axis test: the best of fifteen axes has the least overlap.

An axis across two edges gives one point. A face's axis makes that face the reference, and gives
the corners of the other box's incident face, clipped to it. Each lane lists its own points from
the start, so that a block has only as many contacts as its fullest lane.
"""

import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.memory import Variable, map_leaves
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    minimum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    Shape,
    default_tangent,
)

_MOST_POINTS = 8
# If an edge's axis has a cosine above _SAME_AXIS with the face's, MuJoCo keeps the face unless the
# edge's overlap is smaller by the share _EDGE_GAIN.
_SAME_AXIS, _EDGE_GAIN = 0.99, 0.05
# These tolerances are relative to the boxes' sizes. They are float32's error in a separation, how
# far a corner may overhang the reference face and still be flush, and how close two corners must be
# to count as one.
_ROUNDING, _FLUSH, _SAME_POINT = 2e-7, 1e-6, 5e-6
_PARALLEL = 1e-12  # the squared sine below which two edges have no axis
# A side of a polygon is its two ends, and the lanes in which the polygon has that side.
_Side = tuple[np.ndarray, np.ndarray, Value]


@dataclass(frozen=True)
class _Patch:
    """A patch of `count` points. Each point's (distance, position) is `origin + xy @ axes`."""

    count: Value
    normal: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    corners: np.ndarray  # each candidate's xy, and the number of points up to and including it


_BLANK = _Patch(0.0, sp.vector([0, 0, 1]), sp.zeros(4), sp.zeros(2, 4), sp.zeros(_MOST_POINTS, 3))


def box_box(first: Shape, second: Shape, margin: Value) -> Iterator[ContactPoints]:
    """Yield up to eight contact points of two boxes.

    The k-th is each lane's own k-th point, or is far away in a lane that has fewer.
    """
    gap, turn = second.pos - first.pos, first.mat.T @ second.mat
    local = Shape(gap @ first.mat, turn, second.size)
    # Each row has a face's axis, the half size along it, and the other box's centre and axes.
    own = np.column_stack([first.mat.T, first.size, local.pos, turn])
    other = np.column_stack([second.mat.T, second.size, -gap @ second.mat, turn.T])
    faces = abs(own[:, 4]) - first.size - abs(turn) @ second.size
    other_faces = abs(other[:, 4]) - second.size - first.size @ abs(turn)
    edges = _edge_separations(first.size, local)
    face, edge = reduce(maximum, [*faces, *other_faces]), reduce(maximum, edges.flat)
    rounding = _ROUNDING * (sum(first.size) + sum(second.size))
    # The axes are tested one by one, because `maximum` can lose a NaN.
    is_close = reduce(operator.and_, (s <= margin + rounding for s in (*faces, *other_faces, edge)))
    with when(is_close):
        is_first = reduce(maximum, faces) >= face
        rows = map_leaves(partial(select, is_first), own, other)
        rows = _largest_last(rows, sp.where(is_first, faces, other_faces))
        patch = Variable(_BLANK)
        # A face wins ties. So a winning edge axis differs from every face's, and identifies one
        # edge of each box.
        with when(may_cross := is_close & (edge > face + rounding)):
            pair = _first_above(edges, edge - rounding)
            normal, origin = _edge_contact(first, local, *pair)
            is_distinct = abs(normal @ rows[2, :3]) <= _SAME_AXIS
            crosses = may_cross & (is_distinct | (edge >= face + _EDGE_GAIN * abs(face)))
            found = replace(_BLANK, count=1.0, normal=normal, origin=origin)
            patch.set(map_leaves(partial(select, crosses), found, _BLANK))
        with when(is_face := is_close & (patch.get().count < 0.5)):
            found, kept = _face_contact(first, second, is_first, rows, margin, is_face), patch.get()
            merged = map_leaves(partial(select, is_face), found, kept)
            # The other lanes count no corner, and so stay at their origin.
            patch.set(replace(merged, axes=found.axes, corners=found.corners))
        yield from _points(patch.get())


def _points(patch: _Patch) -> Iterator[ContactPoints]:
    tangent, listed = default_tangent(patch.normal), Variable(0.0)
    with loop(_MOST_POINTS):
        number = listed.get()
        leave_if(invert(any_lane(exists := patch.count > number)))
        listed.set(number + 1.0)
        xy = sp.zeros(2)
        for corner in patch.corners[::-1]:
            xy = sp.where(corner[2] > number, corner[:2], xy)
        point = patch.origin + xy[0] * patch.axes[0] + xy[1] * patch.axes[1]
        distance = select(exists, point[0], FAR)
        yield ContactPoints(True, [ContactPoint(distance, point[1:], patch.normal, tangent)])


def _largest_last(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Reorder three rows, so that the first one with the highest score comes last."""
    is_last = scores[2] > maximum(scores[0], scores[1])
    is_first = scores[0] >= maximum(scores[1], scores[2])
    best = sp.where(is_last, rows[2], sp.where(is_first, rows[0], rows[1]))
    others = sp.where(is_first, rows[1], rows[0]), sp.where(is_last, rows[1], rows[2])
    return np.array([*others, best])


def _edge_separations(size: np.ndarray, box: Shape) -> np.ndarray:
    """Return the separations [3, 3] along the cross products of two boxes' axes.

    The rows belong to a box of `size` at the origin, and the columns to `box`.
    """
    separations = sp.zeros(3, 3)
    for i, j in itertools.product(range(3), repeat=2):
        axis, others = sp.cross(sp.snap(np.eye(3)[i]), box.mat[:, j]), [j - 2, j - 1]
        # The components in the other box's frame are also entries of its matrix, but only up to
        # a rounding error, which the axis of nearly parallel edges would magnify.
        reach = abs(axis) @ size + abs(axis @ box.mat[:, others]) @ box.size[others]
        separation = (abs(axis @ box.pos) - reach) / sqrt(maximum(_PARALLEL, axis @ axis))
        separations[i, j] = select(axis @ axis > _PARALLEL, separation, -FAR)
    return separations


def _first_above(table: np.ndarray, level: Value) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of the first entry that reaches `level`, as one-hot vectors."""

    def first(values: list[Value]) -> np.ndarray:
        a, b = (select(value >= level, 1.0, 0.0) for value in values[:2])
        return sp.vector([a, b - a * b, 1.0 - maximum(a, b)])

    row = first([reduce(maximum, entries) for entries in table])
    entries = sp.where(row[0] > 0.5, table[0], sp.where(row[1] > 0.5, table[1], table[2]))
    return row, first(list(entries))


def _edge_contact(
    first: Shape, box: Shape, along: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal and the (distance, position) of the contact between two edges.

    The pose of `box` is in the frame of `first`.
    """
    other = box.mat @ column
    across = sp.cross(along, other)
    length = sp.norm(across)
    axis = across * (sign(across @ box.pos) / length)
    middle = (first.size - first.size * along) * sp.vector(map(sign, axis))
    arm = (box.size - box.size * column) * sp.vector(map(sign, axis @ box.mat))
    gap, cosine = box.pos - box.mat @ arm - middle, along @ other
    half, other_half = first.size @ along, box.size @ column
    here = clip(sp.cross(gap, other) @ across / length / length, -half, half)
    there = clip(here * cosine - other @ gap, -other_half, other_half)
    here = clip(there * cosine + along @ gap, -half, half)
    pos = middle + 0.5 * (gap + along * here + other * there)
    return first.mat @ axis, sp.vector([gap @ axis, *(first.pos + first.mat @ pos)])


def _face_contact(
    first: Shape, second: Shape, is_first: Value, rows: np.ndarray, margin: Value, lanes: Value
) -> _Patch:
    """Clip the incident face to the reference face, and return the patch of contact points.

    `rows` are the reference box's axes x, y and z, of which z is the face's normal.
    """
    directions, size, centre, turn = rows[:, :3], rows[:, 3], rows[:, 4], rows[:, 5:]
    side = sign(centre[2])
    incident = np.column_stack([turn.T, sp.where(is_first, second.size, first.size)])
    u, v, w = _largest_last(incident, abs(turn[2]))
    # From here on, x and y count from the middle of the incident face.
    middle = centre - w[:3] * (w[3] * side * sign(w[2]))
    height, slope = side * middle[2] - size[2], w[:2] * (-side / w[2])
    u, v = u[:2] * u[3], v[:2] * v[3]
    low, high = -size[:2] - middle[:2], size[:2] - middle[:2]
    scale = minimum(sum(first.size), sum(second.size))
    ring = [_flush(at, low, high, _FLUSH * scale) for at in (u + v, v - u, -(u + v), u - v)]
    sides: list[_Side] = [(ring[k - 1], ring[k], lanes) for k in range(4)]
    for k in range(2):
        sides = _clipped(sides, k, low[k], high[k])
    corners, count = [], 0.0
    for start, end, exists in sides:
        is_distinct = sum(abs(end - start)) > _SAME_POINT * scale
        is_point = exists & is_distinct & (sum(slope * start, height) <= margin)
        count = count + select(is_point, 1.0, 0.0)
        corners.append(sp.vector([*start, count]))
    outward = directions[2] * side
    pos = sp.where(is_first, first.pos, second.pos) + middle[:2] @ directions[:2]
    origin = sp.vector([height, *(pos + outward * (size[2] + 0.5 * height))])
    axes = np.column_stack([slope, directions[:2] + np.outer(0.5 * slope, outward)])
    return _Patch(count, outward * select(is_first, 1.0, -1.0), origin, axes, np.array(corners))


def _flush(point: np.ndarray, low: np.ndarray, high: np.ndarray, reach: Value) -> np.ndarray:
    """Move a point that slightly overhangs the face back onto it.

    Otherwise rounding would add a point wherever flush sides cross.
    """
    inside = map(clip, point, low, high)
    return sp.vector(select(abs(a - b) < reach, a, b) for a, b in zip(inside, point, strict=True))


def _clipped(sides: list[_Side], k: int, low: Value, high: Value) -> list[_Side]:
    """Clip a convex polygon to `low <= point[k] <= high`. Return its sides, and one per cut.

    Sides that meet agree on where their corner lies, so rounding never opens the polygon.
    """
    kept: list[_Side] = []
    cuts = [(sp.vector([limit] * 2), sp.vector([limit] * 2), False) for limit in (low, high)]
    for start, end, exists in sides:
        step, ends = end - start, sp.zeros(2, 2)
        slope = step[1 - k] / (step[k] + sp.TINY)
        for moved, point in zip(ends, (start, end), strict=True):
            moved[k] = clip(point[k], low, high)
            moved[1 - k] = point[1 - k] + slope * (moved[k] - point[k])
        beyond = [(start[k] < low, end[k] < low), (start[k] > high, end[k] > high)]
        remains = exists & invert(reduce(operator.or_, (a & b for a, b in beyond)))
        kept.append((ends[0], ends[1], remains))
        for n, (enters, leaves) in enumerate(beyond):
            begin, finish, is_cut = cuts[n]
            begin[1 - k] = select(remains & leaves, ends[1, 1 - k], begin[1 - k])
            finish[1 - k] = select(remains & enters, ends[0, 1 - k], finish[1 - k])
            cuts[n] = (begin, finish, is_cut | (remains & leaves))
    return kept + cuts
