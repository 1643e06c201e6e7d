"""The shortest path between two points round a sphere or a cylinder, in the geom's own frame.

Each problem is one about a circle in a plane. The points of tangency are never needed: a straight
piece pulls along its line, which passes through the site at its end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import angle_of, sign
from zoplan.physics.compiled.codegen.memory import map_leaves
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    maximum,
    minimum,
    nearest_integer,
    select,
    sqrt,
)

_NEWTON_STEPS = 6  # enough for float32, with ends as near as 1.003 radii
_LEAST_SLOPE = 1e-6


@dataclass(frozen=True)
class Path:
    """A length, and the unit directions in which the path leaves its start and reaches its end."""

    length: Value
    leaving: np.ndarray
    arriving: np.ndarray


PlanarPath = Callable[[np.ndarray, np.ndarray, np.ndarray], Path]
"""From the start, the end and the side site in the circle's plane, each [2]."""


def on_cylinder(planar: PlanarPath, start: np.ndarray, end: np.ndarray, side: np.ndarray) -> Path:
    """Unrolled, the path is a straight line that climbs along the axis, z."""
    flat, rise = planar(start[:2], end[:2], side[:2]), end[2] - start[2]
    length = sp.norm(sp.vector([flat.length, rise]))
    level, climb = flat.length / length, rise / length
    return Path(length, *(sp.vector([*(u * level), climb]) for u in (flat.leaving, flat.arriving)))


def on_sphere(planar: PlanarPath, start: np.ndarray, end: np.ndarray, side: np.ndarray) -> Path:
    """Wrap a path round a sphere, in the plane of the path's ends and the sphere's centre."""
    outwards = sp.normalised(start)
    plane = np.array([outwards, sp.normalised(sp.cross(sp.cross(start, end), outwards))])
    flat = planar(sp.vector([sp.norm(start), 0]), plane @ end, plane @ side)
    return Path(flat.length, flat.leaving @ plane, flat.arriving @ plane)


def around(radius: Value, a: np.ndarray, b: np.ndarray, side: np.ndarray) -> Path:
    """Past the circle in the same way as the lines from `a` to `side` to `b`.

    A `side` of zero stands for the shorter way.
    """
    turn, before, after = _cross(a, b), _cross(a, side), _cross(side, b)
    way = sign(select(before * after > 0.0, before, turn))
    leaving, arriving = _tangent(radius, a, way, -1.0), _tangent(radius, b, way, 1.0)
    sine = way * _cross(leaving, arriving)
    arc = math.pi - _angle(sine, -(leaving @ arriving))
    length = _reach(radius, a) + radius * arc + _reach(radius, b)
    # The long way round always touches. The short way does if it bends towards the circle.
    touches = ((way * turn < 0.0) | (sine > 0.0)) & _is_outside(radius, a) & _is_outside(radius, b)
    return choose(touches, Path(length, leaving, arriving), _straight(a, b))


def through(radius: Value, a: np.ndarray, b: np.ndarray, side: np.ndarray) -> Path:
    """Through the circle as through a ring, with a kink at its rim if the line would miss it."""
    kink = radius * _reflecting_normal(radius, a, b)
    first, second = _straight(a, kink), _straight(kink, b)
    misses = a @ b > radius * radius - _reach(radius, a) * _reach(radius, b)
    touches = misses & _is_outside(radius, a) & _is_outside(radius, b)
    kinked = Path(first.length + second.length, first.leaving, second.arriving)
    return choose(touches, kinked, _straight(a, b))


def wound(radius: Value, estimate: Value, a: np.ndarray, b: np.ndarray, side: np.ndarray) -> Path:
    """Wind a path from `a` on a spool to `b`, by the angle that is nearest to `estimate`."""
    angle = _angle(_cross(a, b), a @ b)
    angle = angle + math.tau * nearest_integer((estimate - angle) / math.tau)
    reaches, way = (_reach(radius, a), _reach(radius, b)), sign(angle)
    arc = abs(angle) - angle_of(reaches[0], radius) - angle_of(reaches[1], radius)
    depth = maximum(0.0, radius - sp.norm(a))  # of an anchor below the surface
    length = depth + reaches[0] + radius * arc + reaches[1]
    path = Path(length, _tangent(radius, a, way, -1.0), _tangent(radius, b, way, 1.0))
    return choose((arc > 0.0) & _is_outside(radius, b), path, _straight(a, b))


def choose(condition: Value, if_true: Path, if_false: Path) -> Path:
    """Choose between two paths in each lane, as `select` does between two values."""
    return map_leaves(partial(select, condition), if_true, if_false)


def _straight(a: np.ndarray, b: np.ndarray) -> Path:
    direction = sp.normalised(b - a)
    return Path(sp.norm(b - a), direction, direction)


def _cross(a: np.ndarray, b: np.ndarray) -> Value:
    return a[0] * b[1] - a[1] * b[0]


def _is_outside(radius: Value, point: np.ndarray) -> Value:
    return point @ point >= radius * radius


def _reach(radius: Value, point: np.ndarray) -> Value:
    """Return the length of a tangent from the point to the circle."""
    return sqrt(maximum(0.0, point @ point - radius * radius))


def _tangent(radius: Value, point: np.ndarray, way: Value, outwards: float) -> np.ndarray:
    """Return the direction at `point` of a tangent that passes anticlockwise if `way` is 1."""
    sideways = sp.vector([-point[1], point[0]]) * (way * radius)
    along = point * (outwards * _reach(radius, point))
    return (along + sideways) / maximum(sp.TINY**2, point @ point)


def _angle(opposite: Value, adjacent: Value) -> Value:
    """Return `atan2` of the two sides."""
    acute = angle_of(abs(opposite), maximum(sp.TINY, abs(adjacent)))
    return sign(opposite) * select(adjacent < 0.0, math.pi - acute, acute)


def _reflecting_normal(radius: Value, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Find where a ray from `a` to `b` reflects off the circle, which is Alhazen's problem.

    With the ends at the angles -h and h, and A = radius / |a| and B likewise, the normal is at the
    angle x for which `2 sin x - (A + B) cos h tan x = (B - A) sin h`. That is concave in tan x, so
    Newton's method closes in from zero without overshooting. `t` is tan x / sin h.
    """
    first, second = sp.normalised(a), sp.normalised(b)
    middle, across = (first + second) / 2, (second - first) / 2
    near_a, near_b = (minimum(1.0, radius / sp.norm(point)) for point in (a, b))
    spread, pull = across @ across, (near_a + near_b) * sp.norm(middle)
    t: Value = 0.0
    for _ in range(_NEWTON_STEPS):
        secant_squared = 1.0 + spread * (t * t)
        bend = 2.0 / (secant_squared * sqrt(secant_squared))
        t = (near_b - near_a - bend * spread * (t * t * t)) / maximum(_LEAST_SLOPE, bend - pull)
    return sp.normalised(sp.normalised(middle) + across * t)
