"""Capsule against box, with up to two contact points.

The first is at the point of the centre line that is nearest to the box. There is a second if the
capsule lies along the box. Each is treated as a sphere. MuJoCo's rule for the second point is
restated here without its cases: slide from the first towards the inside of the box, until the
capsule or the box ends.
"""

import functools
from collections.abc import Iterator

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select, when
from zoplan.physics.compiled.collision.points import FAR, ContactPoints, Shape, only_if
from zoplan.physics.compiled.collision.solids import (
    ball_against,
    box_surface,
    may_reach,
    outside_box,
)

# A capsule that lies over an edge has its nearest point on that edge, up to rounding.
_ROUNDING = 1e-6


def capsule_box(capsule: Shape, box: Shape, margin: Value) -> Iterator[ContactPoints]:
    """Yield up to two contact points of a capsule and a box."""
    radius, half = capsule.size[:2]
    with when(may_reach(box_surface, capsule, box, half, radius + margin)):
        start, axis = (capsule.pos - box.pos) @ box.mat, capsule.axis @ box.mat
        # A capsule that is level up to rounding must be nearest at an end of its stretch.
        axis = sp.vector(select(abs(x) < _ROUNDING, 0.0, x) for x in axis)
        first = _nearest(start, axis, half, box.size)
        second, exists = _second(start + axis * first, axis, first, half, box.size)
        near, far = (
            ball_against(box_surface, capsule.pos + capsule.axis * along, radius, box)
            for along in (first, second)
        )
        yield ContactPoints(True, [near, only_if(exists, far)])


def _nearest(start: np.ndarray, axis: np.ndarray, half: Value, size: np.ndarray) -> Value:
    """Return how far along the capsule's axis its centre line is nearest to the box.

    That is where the slope of the squared distance is zero. The slope is linear between the points
    at which the line crosses the box's planes.
    """

    def slope(along: Value) -> Value:
        return axis @ outside_box(start + axis * along, size)

    low, high = (-half, slope(-half)), (half, slope(half))
    for k in range(3):
        inverse = sign(axis[k]) / maximum(sp.TINY, abs(axis[k]))
        for plane in (size[k], -size[k]):
            along = (plane - start[k]) * inverse
            outside = outside_box(start + axis * along, size)
            outside[k] = 0.0  # whatever the rounding, the point is on the plane
            crossing = sp.vector([along, axis @ outside])
            is_inside = (along > low[0]) & (along < high[0])
            low = tuple(sp.where(is_inside & (crossing[1] <= 0.0), crossing, sp.vector(low)))
            high = tuple(sp.where(is_inside & (crossing[1] > 0.0), crossing, sp.vector(high)))
    share = select(high[1] > 0.0, clip(-low[1] / maximum(sp.TINY, high[1] - low[1]), 0.0, 1.0), 1.0)
    return low[0] + share * (high[0] - low[0])


def _beyond(point: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return 1 for each axis along which the point is outside of the box, and otherwise 0."""
    return sp.vector(select(past > -_ROUNDING, 1.0, 0.0) for past in abs(point) - size)


def _deciding_point(point: np.ndarray, axis: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the point that decides whether a face, an edge or a corner of the box is nearest.

    MuJoCo treats an edge as its corner if the capsule's infinite line passes beyond that corner.
    """
    beyond = _beyond(point, size)
    across, outside = axis * beyond, outside_box(point, size)
    passing = point - axis * (outside @ across / maximum(sp.TINY, across @ across))
    is_edge = abs(sum(beyond) - 2.0) < 0.5
    return sp.vector(
        select(is_edge & (beyond[k] < 0.5) & (abs(passing[k]) > size[k]), passing[k], point[k])
        for k in range(3)
    )


def _second(
    point: np.ndarray, axis: np.ndarray, along: Value, half: Value, size: np.ndarray
) -> tuple[Value, Value]:
    """Return how far along the axis the second contact point is, and whether there is one."""
    point = _deciding_point(point, axis, size)
    # The coordinates are mirrored, so that a positive component leads away from the box.
    outward, point = axis * sp.vector(map(sign, point)), abs(point)
    beyond = _beyond(point, size)
    leaving = outward * beyond
    is_over_face = abs(sum(beyond) - 1.0) < 0.5
    # A capsule that points straight at an edge or a corner touches it only there.
    is_across = abs(sum(leaving)) < sum(abs(leaving)) - sp.TINY
    is_level = sum(beyond * sp.vector(select(abs(x) < _ROUNDING, 1.0, 0.0) for x in axis)) > 0.5
    direction = -sign(select(is_over_face, along, leaving @ abs(leaving)))
    limits = [half - direction * along]
    for k, speed in enumerate(outward * direction):
        ahead = select(beyond[k] > 0.5, FAR, size[k] - point[k])
        room = select(speed < 0.0, size[k] + minimum(point[k], size[k]), ahead)
        limits.append(room / maximum(sp.TINY, abs(speed)))
    exists = is_over_face | is_across | is_level
    return along + direction * functools.reduce(minimum, limits), exists
