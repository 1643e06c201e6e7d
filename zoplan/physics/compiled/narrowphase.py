"""Contact points between two geoms, placed exactly as MuJoCo places them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    invert,
    is_zero,
    maximum,
    select,
    sqrt,
)

_GEOM = mujoco.mjtGeom
_FAR = 1e10


@dataclass(frozen=True)
class Shape:
    """A geom's position, rotation matrix and size."""

    pos: np.ndarray
    mat: np.ndarray
    size: np.ndarray

    @property
    def axis(self) -> np.ndarray:
        """A plane's normal, or the direction of a capsule."""
        return self.mat[:, 2]


@dataclass(frozen=True)
class Touch:
    """A possible contact. The normal points from the first geom to the second."""

    distance: Value
    pos: np.ndarray
    normal: np.ndarray
    tangent: np.ndarray


@dataclass(frozen=True)
class Touches:
    """Possible contacts, worth computing only where `condition` holds."""

    condition: Value
    touches: list[Touch]


def default_tangent(normal: np.ndarray) -> np.ndarray:
    """The first friction direction, when the geoms suggest none."""
    guess = sp.where(abs(normal[1]) < 0.5, sp.vector([0, 1, 0]), sp.vector([0, 0, 1]))
    along = normal @ guess
    return guess if is_zero(along) else sp.normalised(guess - normal * along)


def _plane_ball(plane: Shape, centre: np.ndarray, radius: Value) -> Touch:
    distance = plane.axis @ (centre - plane.pos) - radius
    pos = centre - plane.axis * (radius + 0.5 * distance)
    return Touch(distance, pos, plane.axis, default_tangent(plane.axis))


def _ball_ball(centre1: np.ndarray, radius1: Value, centre2: np.ndarray, radius2: Value) -> Touch:
    gap = centre2 - centre1
    distance = sp.norm(gap) - (radius1 + radius2)
    normal = sp.normalised(gap)
    pos = centre1 + normal * (radius1 + 0.5 * distance)
    return Touch(distance, pos, normal, default_tangent(normal))


def _plane_sphere(plane: Shape, sphere: Shape, margin: Value) -> list[Touches]:
    return [Touches(True, [_plane_ball(plane, sphere.pos, sphere.size[0])])]


def _plane_capsule(plane: Shape, capsule: Shape, margin: Value) -> list[Touches]:
    # Friction is aligned with the capsule.
    normal = plane.axis
    flat = capsule.axis - normal * (normal @ capsule.axis)
    if sum(not is_zero(entry) for entry in flat) == 1:
        tangent = sp.vector(not is_zero(entry) for entry in flat)  # its sign does not matter
    else:
        tangent = sp.where(flat @ flat > 1e-12, sp.normalised(flat), default_tangent(normal))
    half = capsule.axis * capsule.size[1]
    ends = (
        _plane_ball(plane, end, capsule.size[0]) for end in (capsule.pos + half, capsule.pos - half)
    )
    return [Touches(True, [replace(end, tangent=tangent) for end in ends])]


def _sphere_sphere(a: Shape, b: Shape, margin: Value) -> list[Touches]:
    return [Touches(True, [_ball_ball(a.pos, a.size[0], b.pos, b.size[0])])]


def _nearest_on_axis(capsule: Shape, point: np.ndarray) -> np.ndarray:
    along = clip(capsule.axis @ (point - capsule.pos), -capsule.size[1], capsule.size[1])
    return capsule.pos + capsule.axis * along


def _sphere_capsule(sphere: Shape, capsule: Shape, margin: Value) -> list[Touches]:
    nearest = _nearest_on_axis(capsule, sphere.pos)
    return [Touches(True, [_ball_ball(sphere.pos, sphere.size[0], nearest, capsule.size[0])])]


def _capsule_capsule(a: Shape, b: Shape, margin: Value) -> list[Touches]:
    gap, cosine = b.pos - a.pos, a.axis @ b.axis
    # Cross products stay accurate for nearly parallel axes, where 1 - cosine^2 does not.
    perpendicular = sp.cross(a.axis, b.axis)
    sine_squared = perpendicular @ perpendicular
    lengths = a.size[1] * b.size[1]
    is_parallel = sine_squared * (lengths * lengths) < sp.TINY
    on_a = sp.cross(gap, b.axis) @ perpendicular / maximum(sp.TINY**2, sine_squared)
    on_a = clip(on_a, -a.size[1], a.size[1])
    on_b = clip(on_a * cosine - b.axis @ gap, -b.size[1], b.size[1])
    on_a = clip(on_b * cosine + a.axis @ gap, -a.size[1], a.size[1])
    crossing = _ball_ball(a.pos + a.axis * on_a, a.size[0], b.pos + b.axis * on_b, b.size[0])
    return [
        Touches(True, [_only_if(invert(is_parallel), crossing)]),
        Touches(is_parallel, [_only_if(is_parallel, t) for t in _parallel_capsules(a, b, margin)]),
    ]


def _parallel_capsules(a: Shape, b: Shape, margin: Value) -> list[Touch]:
    """The first two of the four ends that touch the other capsule."""
    ends_a, ends_b = ([c.pos + c.axis * (s * c.size[1]) for s in (1.0, -1.0)] for c in (a, b))
    centres = [(end, _nearest_on_axis(b, end)) for end in ends_a]
    centres += [(_nearest_on_axis(a, end), end) for end in ends_b]
    touches, found = [], 0.0
    for on_a, on_b in centres:
        touch = _ball_ball(on_a, a.size[0], on_b, b.size[0])
        touches.append(_only_if(found < 1.5, touch))
        found = found + select(touch.distance < margin, 1.0, 0.0)
    return touches


def _only_if(condition: Value, touch: Touch) -> Touch:
    return replace(touch, distance=select(condition, touch.distance, _FAR))


def bounding_radius(geom_type: int, size: np.ndarray) -> float:
    """The radius of a sphere about the geom's centre that holds it."""
    if geom_type == _GEOM.mjGEOM_CAPSULE:
        return float(size[0] + size[1])
    return float(size[0] if geom_type == _GEOM.mjGEOM_SPHERE else sqrt(size @ size))


Collider = Callable[[Shape, Shape, Value], list[Touches]]
COLLIDERS: dict[tuple[int, int], Collider] = {
    (int(first), int(second)): collider
    for first, second, collider in (
        (_GEOM.mjGEOM_PLANE, _GEOM.mjGEOM_SPHERE, _plane_sphere),
        (_GEOM.mjGEOM_PLANE, _GEOM.mjGEOM_CAPSULE, _plane_capsule),
        (_GEOM.mjGEOM_SPHERE, _GEOM.mjGEOM_SPHERE, _sphere_sphere),
        (_GEOM.mjGEOM_SPHERE, _GEOM.mjGEOM_CAPSULE, _sphere_capsule),
        (_GEOM.mjGEOM_CAPSULE, _GEOM.mjGEOM_CAPSULE, _capsule_capsule),
    )
}
MAX_TOUCHES = 5
"""The most contacts that a collider can report for one pair."""
