"""Contact points between two geoms, placed exactly as MuJoCo places them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    is_zero,
    maximum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.collision import solids
from zoplan.physics.compiled.collision.box_box import box_box
from zoplan.physics.compiled.collision.capsule_box import capsule_box
from zoplan.physics.compiled.collision.points import (
    ContactPoint,
    ContactPoints,
    Shape,
    ball_ball,
    default_tangent,
    nearest_on_axis,
    only_if,
    plane_ball,
)
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import is_approximated

_GEOM = mujoco.mjtGeom
_PARALLEL = 1e-8  # the squared sine below which MuJoCo takes two capsules to be parallel


def _plane_sphere(plane: Shape, sphere: Shape, margin: Value) -> list[ContactPoints]:
    return [ContactPoints(True, [plane_ball(plane, sphere.pos, sphere.size[0])])]


def _plane_capsule(plane: Shape, capsule: Shape, margin: Value) -> list[ContactPoints]:
    # Friction is aligned with the capsule.
    normal = plane.axis
    flat = capsule.axis - normal * (normal @ capsule.axis)
    if sum(not is_zero(entry) for entry in flat) == 1:
        tangent = sp.vector(not is_zero(entry) for entry in flat)  # its sign does not matter
    else:
        # MuJoCo's first tangent under a capsule that stands upright on a level floor is x.
        upright = sp.cross(default_tangent(normal), normal)
        tangent = sp.where(flat @ flat > 1e-12, sp.normalised(flat), upright)
    half = capsule.axis * capsule.size[1]
    ends = (
        plane_ball(plane, end, capsule.size[0]) for end in (capsule.pos + half, capsule.pos - half)
    )
    return [ContactPoints(True, [replace(end, tangent=tangent) for end in ends])]


def _sphere_sphere(a: Shape, b: Shape, margin: Value) -> list[ContactPoints]:
    return [ContactPoints(True, [ball_ball(a, a.pos, b, b.pos)])]


def _sphere_capsule(sphere: Shape, capsule: Shape, margin: Value) -> list[ContactPoints]:
    nearest = nearest_on_axis(capsule, sphere.pos)
    return [ContactPoints(True, [ball_ball(sphere, sphere.pos, capsule, nearest)])]


def _capsule_capsule(a: Shape, b: Shape, margin: Value) -> Iterator[ContactPoints]:
    """Yield the nearest point, or both ends of the overlap of two parallel capsules."""
    gap = b.pos - a.pos
    cosine = a.axis @ b.axis
    middle = a.axis @ gap

    def contact_near(on_a: Value) -> ContactPoint:
        on_a = clip(on_a, -a.size[1], a.size[1])
        on_b = clip(on_a * cosine - b.axis @ gap, -b.size[1], b.size[1])
        on_a = clip(on_b * cosine + middle, -a.size[1], a.size[1])
        return ball_ball(a, a.pos + a.axis * on_a, b, b.pos + b.axis * on_b)

    # Cross products stay accurate for nearly parallel axes, where 1 - cosine^2 does not.
    perpendicular = sp.cross(a.axis, b.axis)
    sine_squared = perpendicular @ perpendicular
    is_parallel = sine_squared < _PARALLEL
    crossing = sp.cross(gap, b.axis) @ perpendicular / maximum(_PARALLEL, sine_squared)
    yield ContactPoints(True, [contact_near(select(is_parallel, middle - b.size[1], crossing))])
    with when(is_parallel):
        yield ContactPoints(True, [only_if(is_parallel, contact_near(middle + b.size[1]))])


def bounding_radius(geom_type: int, size: np.ndarray) -> Value:
    """Return the radius of a sphere about the geom's centre that holds it."""
    size = sp.vector(size)
    if geom_type == _GEOM.mjGEOM_CAPSULE:
        return size[0] + size[1]
    if geom_type == _GEOM.mjGEOM_CYLINDER:
        return sqrt(size[:2] @ size[:2])
    return size[0] if geom_type == _GEOM.mjGEOM_SPHERE else sqrt(size @ size)


Collider = Callable[[Shape, Shape, Value], Iterable[ContactPoints]]
_BY_NAME: dict[str, Collider] = {
    "PLANE SPHERE": _plane_sphere,
    "PLANE CAPSULE": _plane_capsule,
    "PLANE ELLIPSOID": solids.plane_ellipsoid,
    "PLANE CYLINDER": solids.plane_cylinder,
    "PLANE BOX": solids.plane_box,
    "SPHERE SPHERE": _sphere_sphere,
    "SPHERE CAPSULE": _sphere_capsule,
    "SPHERE ELLIPSOID": partial(solids.sphere_solid, solids.ellipsoid_surface),
    "SPHERE CYLINDER": solids.sphere_cylinder,
    "SPHERE BOX": partial(solids.sphere_solid, solids.box_surface),
    "CAPSULE CAPSULE": _capsule_capsule,
    "CAPSULE ELLIPSOID": partial(solids.capsule_solid, solids.ellipsoid_surface),
    "CAPSULE CYLINDER": partial(solids.capsule_solid, solids.cylinder_surface),
    "CAPSULE BOX": capsule_box,
    "BOX BOX": box_box,
}
COLLIDERS = {
    tuple(int(getattr(_GEOM, f"mjGEOM_{name}")) for name in names.split()): collider
    for names, collider in _BY_NAME.items()
}


_CAPSULE_CYLINDER = (_GEOM.mjGEOM_CAPSULE.value, _GEOM.mjGEOM_CYLINDER.value)
_BOX_BOX = (_GEOM.mjGEOM_BOX.value, _GEOM.mjGEOM_BOX.value)
_CAPSULE_ON_CAP = partial(solids.capsule_solid, solids.cylinder_surface, lies_flat=True)


def collider_of(m: Description, types: tuple[int, int]) -> Collider | None:
    """Return the vector code for two types of geom, if there is any."""
    if is_approximated(m, *types):
        return None
    if types == _CAPSULE_CYLINDER and m.enabled("MULTICCD"):
        return _CAPSULE_ON_CAP
    if types == _BOX_BOX and m.noslip_iterations > 0:
        return None  # the sweeps depend on the order of the points, and `box_box` has its own
    return COLLIDERS.get(types)


def needs_convex_collider(m: Description) -> bool:
    """Return whether some pair has a mesh, or has neither a closed form nor a height field."""
    kinds = {(int(m.geom_type[pair.geom1]), int(m.geom_type[pair.geom2])) for pair in m.pairs}
    return any(
        second == _GEOM.mjGEOM_MESH
        or not (first == _GEOM.mjGEOM_HFIELD or collider_of(m, (first, second)))
        for first, second in kinds
    )


def most_contacts(m: Description, types: tuple[int, int]) -> int:
    """Return how many contacts of one pair the lanes of a block can have between them."""
    if types not in COLLIDERS or is_approximated(m, *types):
        return int(mujoco.mjMAXCONPAIR)
    return 8  # of two boxes. A capsule has fewer, even with those that MuJoCo adds
