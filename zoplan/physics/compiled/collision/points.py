"""What colliders take and give, and the contacts of balls, from which most others are made."""

from dataclasses import dataclass, replace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, select

FAR = 1e10
# Centres this close count as one, and so do axes with this sine. float32 rounds by a tenth of it.
COINCIDENT = 1e-6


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
class ContactPoint:
    """A possible contact. The normal points from the first geom to the second."""

    distance: Value
    pos: np.ndarray
    normal: np.ndarray
    tangent: np.ndarray


@dataclass(frozen=True)
class ContactPoints:
    """Possible contacts, worth computing only where `condition` holds."""

    condition: Value
    touches: list[ContactPoint]


@dataclass(frozen=True)
class Contact:
    """A point of pair number `pair`, seen from the origin of that pair's reference frame."""

    pair: Value
    touch: ContactPoint


def axes(touch: ContactPoint) -> np.ndarray:
    """Return the rows of the contact frame: the normal and two tangents."""
    return np.array([touch.normal, touch.tangent, sp.cross(touch.normal, touch.tangent)])


def default_tangent(normal: np.ndarray) -> np.ndarray:
    """Return the first friction direction, when the geoms suggest none."""
    guess = sp.where(abs(normal[1]) < 0.5, sp.vector([0, 1, 0]), sp.vector([0, 0, 1]))
    along = normal @ guess
    return guess if is_zero(along) else sp.normalised(guess - normal * along)


def plane_ball(plane: Shape, centre: np.ndarray, radius: Value) -> ContactPoint:
    """Collide a plane with a ball. A ball without a radius is a point."""
    distance = plane.axis @ (centre - plane.pos) - radius
    pos = centre - plane.axis * (radius + 0.5 * distance)
    return ContactPoint(distance, pos, plane.axis, default_tangent(plane.axis))


def ball_ball(
    first: Shape, centre1: np.ndarray, second: Shape, centre2: np.ndarray
) -> ContactPoint:
    """Return the contact of two balls, which have the radii of two spheres or capsules."""
    gap = centre2 - centre1
    distance = sp.norm(gap) - (first.size[0] + second.size[0])
    # A branch would keep LLVM from leaving the normal out for balls that do not touch.
    normal = sp.where(gap @ gap < COINCIDENT**2, across_axes(first, second), sp.normalised(gap))
    pos = centre1 + normal * (first.size[0] + 0.5 * distance)
    return ContactPoint(distance, pos, normal, default_tangent(normal))


def across_axes(first: Shape, second: Shape) -> np.ndarray:
    """Return MuJoCo's normal for centres that coincide: across both axes, or else along x."""
    across = sp.cross(first.axis, second.axis)
    return sp.where(across @ across < COINCIDENT**2, sp.vector([1, 0, 0]), sp.normalised(across))


def plane_of_motion(first: Shape, second: Shape) -> int | None:
    """Return the coordinate, if any, across a plane that always holds both centres and axes."""
    vectors = np.array([second.pos - first.pos, first.axis, second.axis])
    return next((k for k in range(3) if all(map(is_zero, vectors[:, k]))), None)


def within_plane(touch: ContactPoint, first: Shape, across: int) -> ContactPoint:
    """Return a contact of two such geoms in a form whose zeros the compiler can see.

    It is far away if its normal leaves the plane, which only happens for centres that coincide.
    """
    normal, pos = touch.normal.copy(), touch.pos.copy()
    normal[across] = 0.0
    pos[across] = first.pos[across]
    flat = ContactPoint(touch.distance, pos, normal, default_tangent(normal))
    return only_if(abs(touch.normal[across]) < 0.5, flat)


def side_of(coordinate: Value) -> Value:
    """Return 1 or -1. MuJoCo counts the very middle of a solid to its negative side."""
    return select(coordinate > 0.0, 1.0, -1.0)


def nearest_on_axis(capsule: Shape, point: np.ndarray) -> np.ndarray:
    """Return the point of a capsule's centre line that is nearest to another."""
    along = clip(capsule.axis @ (point - capsule.pos), -capsule.size[1], capsule.size[1])
    return capsule.pos + capsule.axis * along


def only_if(condition: Value, touch: ContactPoint) -> ContactPoint:
    """Return the touch, moved far away in the lanes where the condition fails."""
    return replace(touch, distance=select(condition, touch.distance, FAR))


def first_few(touches: list[ContactPoint], count: int, margin: Value) -> list[ContactPoint]:
    """Keep in each lane only the first `count` touches that are within the margin."""
    kept, found = [], 0.0
    for touch in touches:
        kept.append(only_if(found < count - 0.5, touch))
        found = found + select(touch.distance < margin, 1.0, 0.0)
    return kept
