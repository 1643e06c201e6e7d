"""Contact points of boxes, cylinders and ellipsoids, placed as MuJoCo places them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    loop,
    maximum,
    minimum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.collision.points import (
    COINCIDENT,
    ContactPoint,
    ContactPoints,
    Shape,
    across_axes,
    default_tangent,
    first_few,
    only_if,
    plane_ball,
    side_of,
)

_NEWTON_STEPS, _BISECTIONS = 6, 22
_FLAT_ANGLE = 0.089
# For a point in a solid's own frame: its signed distance, and the direction in which that grows.
_Surface = tuple[Value, np.ndarray]
_SurfaceOf = Callable[[np.ndarray, np.ndarray], _Surface]


def plane_ellipsoid(plane: Shape, ellipsoid: Shape, margin: Value) -> list[ContactPoints]:
    """Collide a plane with an ellipsoid, at the ellipsoid's lowest point."""
    lowest = -ellipsoid.size * sp.normalised(plane.axis @ ellipsoid.mat * ellipsoid.size)
    return [ContactPoints(True, [plane_ball(plane, ellipsoid.pos + ellipsoid.mat @ lowest, 0.0)])]


def plane_box(plane: Shape, box: Shape, margin: Value) -> list[ContactPoints]:
    """Collide a plane with a box, at up to four of the corners that are below its centre."""
    corners = []
    for z, y, x in itertools.product((-1.0, 1.0), repeat=3):
        arm = box.mat @ (box.size * sp.vector([x, y, z]))
        corners.append(only_if(plane.axis @ arm <= 0.0, plane_ball(plane, box.pos + arm, 0.0)))
    reach = abs(plane.axis @ box.mat) @ box.size
    is_near = plane.axis @ (box.pos - plane.pos) - reach < margin
    return [ContactPoints(is_near, first_few(corners, 4, margin))]


def plane_cylinder(plane: Shape, cylinder: Shape, margin: Value) -> list[ContactPoints]:
    """Collide at the lowest point of each rim, and at two more points of the lower rim."""
    normal = plane.axis
    down = cylinder.axis * select(normal @ cylinder.axis > 0.0, -1.0, 1.0)
    # Cross products stay accurate for a cylinder that stands nearly upright.
    outward = sp.cross(down, sp.cross(down, normal))
    is_tilted = outward @ outward > 1e-14
    outward = sp.where(is_tilted, sp.normalised(outward), cylinder.mat[:, 0]) * cylinder.size[0]
    aside, half = sp.cross(outward, down) * (math.sqrt(3) / 2), down * cylinder.size[1]
    arms = (half + outward, outward - half, half - outward / 2 + aside, half - outward / 2 - aside)
    touches = [plane_ball(plane, cylinder.pos + arm, 0.0) for arm in arms]
    return [ContactPoints(touches[0].distance < margin, touches)]


def _either(outside: np.ndarray, depth: Value, way_out: np.ndarray) -> _Surface:
    """Choose the surface for a point `outside` a solid by a vector, or `depth` inside it."""
    is_outside = outside @ outside > 0.0
    normal = sp.where(is_outside, sp.normalised(outside), way_out)
    return select(is_outside, sp.norm(outside), -depth), normal


def outside_box(point: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the way to a point from the nearest one of a box."""
    return point - sp.vector(map(clip, point, -size, size))


def box_surface(point: np.ndarray, size: np.ndarray) -> _Surface:
    """Find the box's surface nearest to a point. A point inside leaves by the nearest face."""
    depth, way_out = size[0] - abs(point[0]), sp.vector([side_of(point[0]), 0, 0])
    for k in (1, 2):
        other = size[k] - abs(point[k])
        way_out = sp.where(other < depth, sp.snap(np.eye(3)[k]) * side_of(point[k]), way_out)
        depth = minimum(other, depth)
    return _either(outside_box(point, size), depth, way_out)


def cylinder_surface(point: np.ndarray, size: np.ndarray) -> _Surface:
    """Find the cylinder's nearest surface. A point inside leaves by the side or by a cap."""
    radial, axial = sp.vector([*point[:2], 0]), sp.vector([0, 0, side_of(point[2])])
    to_side, to_cap = size[0] - sp.norm(radial), size[1] - abs(point[2])
    radial = sp.normalised(radial)
    outside = radial * maximum(0.0, -to_side) + axial * maximum(0.0, -to_cap)
    return _either(outside, minimum(to_cap, to_side), sp.where(to_cap < to_side, axial, radial))


def ellipsoid_surface(point: np.ndarray, size: np.ndarray) -> _Surface:
    """Find the nearest point, `size^2 point / (size^2 + t)`, by Newton's method on t from below."""
    squares = size * size
    root = Variable(functools.reduce(maximum, size * abs(point) - squares * (1 - 1e-5)))
    with loop(_NEWTON_STEPS):
        inverses = 1.0 / (squares + root.get())
        scaled = size * point * inverses
        squared = maximum(sp.TINY, scaled @ scaled)
        rise = (sqrt(squared) - 1.0) * squared / maximum(sp.TINY, scaled * inverses @ scaled)
        root.set(root.get() + maximum(0.0, rise))
    outward = point / (squares + root.get())
    return root.get() * sp.norm(outward), sp.normalised(outward)


def ball_against(
    surface: _SurfaceOf, centre: np.ndarray, radius: Value, solid: Shape
) -> ContactPoint:
    """Collide a ball with the solid's nearest point."""
    distance, outward = surface((centre - solid.pos) @ solid.mat, solid.size)
    normal = -(solid.mat @ outward)
    pos = centre + normal * (0.5 * (radius + distance))
    return ContactPoint(distance - radius, pos, normal, default_tangent(normal))


def may_reach(surface: _SurfaceOf, geom: Shape, solid: Shape, half: Value, reach: Value) -> Value:
    """Test whether a segment on the geom's axis comes within `reach` of an enclosing ellipsoid."""
    radii = solid.size
    if surface is cylinder_surface:
        radii = solid.size[[0, 0, 1]] * math.sqrt(2)
    elif surface is box_surface:
        radii = solid.size * math.sqrt(3)
    start, axis = (geom.pos - solid.pos) @ solid.mat / radii, geom.axis @ solid.mat / radii
    nearest = start + axis * clip(-(start @ axis) / (axis @ axis), -half, half)
    limit = 1.0 + reach / functools.reduce(minimum, radii)
    return nearest @ nearest < limit * limit


def sphere_solid(
    surface: _SurfaceOf, sphere: Shape, solid: Shape, margin: Value
) -> Iterator[ContactPoints]:
    """Collide a sphere with a solid, at the solid's nearest point."""
    with when(may_reach(surface, sphere, solid, 0.0, sphere.size[0] + margin)):
        yield ContactPoints(True, [ball_against(surface, sphere.pos, sphere.size[0], solid)])


def sphere_cylinder(sphere: Shape, cylinder: Shape, margin: Value) -> Iterator[ContactPoints]:
    """Collide as `sphere_solid` does, but let a centre on the axis leave as from a capsule."""
    radius = sphere.size[0]
    with when(may_reach(cylinder_surface, sphere, cylinder, 0.0, radius + margin)):
        touch = ball_against(cylinder_surface, sphere.pos, radius, cylinder)
        point = (sphere.pos - cylinder.pos) @ cylinder.mat
        is_on_axis = point[:2] @ point[:2] < COINCIDENT**2
        is_side_nearer = cylinder.size[0] <= cylinder.size[1] - abs(point[2])
        across = across_axes(sphere, cylinder)
        normal = sp.where(is_on_axis & is_side_nearer, across, touch.normal)
        pos = sphere.pos + normal * (radius + 0.5 * touch.distance)
        contact = ContactPoint(touch.distance, pos, normal, default_tangent(normal))
        yield ContactPoints(True, [contact])


def capsule_solid(
    surface: _SurfaceOf, capsule: Shape, solid: Shape, margin: Value, lies_flat: bool = False
) -> Iterator[ContactPoints]:
    """Collide at the nearest point. Bisection finds it, as the distance is convex on the axis.

    With `lies_flat`, one that lies on a cylinder's cap touches at both ends of that stretch.
    """
    radius, half = capsule.size[:2]

    def ball(along: Value) -> ContactPoint:
        return ball_against(surface, capsule.pos + capsule.axis * along, radius, solid)

    with when(may_reach(surface, capsule, solid, half, radius + margin)):
        start, axis = (capsule.pos - solid.pos) @ solid.mat, capsule.axis @ solid.mat
        bracket: Variable[tuple[Value, Value]] = Variable((0.0, 0.5 * half))
        with loop(_BISECTIONS):
            along, step = bracket.get()
            slope = surface(start + axis * along, solid.size)[1] @ axis
            bracket.set((along - step * sign(slope), 0.5 * step))
        nearest = bracket.get()[0]
        if not lies_flat:
            yield ContactPoints(True, [ball(nearest)])
            return
        lies, low, high = _stretch_on_cap(start, axis, half, nearest, solid.size)
        yield ContactPoints(True, [ball(select(lies, low, nearest))])
        yield ContactPoints(lies, [only_if(lies, ball(high))])


def _stretch_on_cap(
    start: np.ndarray, axis: np.ndarray, half: Value, nearest: Value, size: np.ndarray
) -> tuple[Value, Value, Value]:
    """Return whether a capsule lies on a cylinder's cap, and which stretch of its axis does."""
    flat = maximum(sp.TINY, axis[:2] @ axis[:2])
    middle = -(start[:2] @ axis[:2]) / flat
    closest = start[:2] + axis[:2] * middle
    reach = sqrt(maximum(0.0, size[0] * size[0] - closest @ closest) / flat)
    low, high = maximum(-half, middle - reach), minimum(half, middle + reach)
    is_level = abs(cylinder_surface(start + axis * nearest, size)[1][2]) > math.cos(_FLAT_ANGLE)
    return is_level & (abs(axis[2]) < _FLAT_ANGLE) & (low < high), low, high
