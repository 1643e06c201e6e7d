"""The rangefinder: the nearest visible surface along a site's z axis."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import call, poke, record
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.lanes import each_distinct
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, minimum, select, when
from zoplan.physics.compiled.collision.failures import mark_failed
from zoplan.physics.compiled.collision.guard import CONTEXT, RAY
from zoplan.physics.compiled.collision.points import FAR, Shape
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.rays import NEVER, crossing
from zoplan.physics.model.parameters import is_primitive

_GEOM = mujoco.mjtGeom
_SURFACES = (_GEOM.mjGEOM_HFIELD.value, _GEOM.mjGEOM_MESH.value)
_PADDING = 1e-3
# The distance, which is `NEVER` for a miss, and the outward normal in the geom's frame.
_Hit = tuple[Value, np.ndarray]


def rangefinder(seen: Observation, sensor: int) -> np.ndarray:
    """Return the fields that the sensor asks for."""
    m, site = seen.m, seen.m.sensor_objid[sensor]
    frame = seen.kin.frame("site", site)
    direction = frame.mat[:, 2]
    distance, normal = _cast(seen, site)
    is_hit, none = distance < FAR, sp.zeros(3)
    reading = sp.vector([select(is_hit, distance, -1.0)])
    fields = (
        reading,
        sp.where(is_hit, direction, none),
        frame.pos,
        sp.where(is_hit, frame.pos + direction * distance, none),
        normal,
        reading,
    )
    return np.concatenate([f for k, f in enumerate(fields) if m.sensor_intprm[sensor, 0] >> k & 1])


def _cast(seen: Observation, site: int) -> _Hit:
    """Return the nearest hit and its normal in world axes, or `FAR` and zero for a miss."""
    m, kin, body = seen.m, seen.kin, seen.m.site_bodyid[site]
    # Geoms are placed from the body's origin, which all the rays of one robot share.
    ray, reference = kin.frame("site", site), kin.bodies[body]
    geoms = np.flatnonzero(m.geom_visible & (m.geom_bodyid != body))
    nearest = Variable[_Hit]((FAR, sp.zeros(3)))
    # Primitives come first, since they are cheap and may hide the rest.
    for kind in sorted(
        set(m.geom_type[geoms].tolist()), key=lambda kind: (kind in _SURFACES, kind)
    ):
        like = geoms[m.geom_type[geoms] == kind].tolist()
        frames = (kin.frame("geom", geom) for geom in like)
        sizes = m.geom_size if is_primitive(kind) else m.geom_bounds
        shapes = [
            Shape(frame.pos_from(reference), frame.mat, sp.vector(sizes[geom]))
            for geom, frame in zip(like, frames, strict=True)
        ]
        with loop(len(like)) as i:
            shape, (least, normal) = pick(shapes, i), nearest.get()
            start = (ray.pos_from(reference) - shape.pos) @ shape.mat
            line = (shape.size, start, ray.mat[:, 2] @ shape.mat)
            if kind in _SURFACES:
                distance, outward = _surface(seen, kind, pick(like, i), least, *line)
            else:
                distance, outward = (
                    _plane(*line) if kind == _GEOM.mjGEOM_PLANE else _solid(kind, *line)
                )
            normal = sp.where(distance < least, shape.mat @ outward, normal)
            nearest.set((minimum(distance, least), normal))
    return nearest.get()


def _plane(size: np.ndarray, start: np.ndarray, direction: np.ndarray) -> _Hit:
    """Cast a ray at a plane. It hits only from above, and only where the plane is drawn."""
    distance = start[2] / -minimum(direction[2], -sp.TINY)
    is_hit = (direction[2] < -sp.TINY) & (distance >= 0.0)
    for k in range(2):
        is_hit &= (size[k] <= 0.0) | (abs(start[k] + direction[k] * distance) <= size[k])
    return select(is_hit, distance, NEVER), sp.vector([0, 0, 1])


def _solid(kind: int, size: np.ndarray, start: np.ndarray, direction: np.ndarray) -> _Hit:
    """Cast a ray at a solid. A ray from inside finds the surface on its way out."""
    enter, leave = crossing(kind, size, start, direction)
    distance = select(enter >= 0.0, enter, select(leave >= 0.0, leave, NEVER))
    x, y, z = outward = start + direction * minimum(distance, FAR)
    if kind == _GEOM.mjGEOM_ELLIPSOID:
        outward = outward / (size * size)
    elif kind == _GEOM.mjGEOM_CAPSULE:
        outward = sp.vector([x, y, z - clip(z, -size[1], size[1])])
    elif kind == _GEOM.mjGEOM_CYLINDER:
        is_cap = abs(z) - size[1] > sp.norm(outward[:2]) - size[0]
        outward = sp.where(is_cap, sp.vector([0, 0, z]), sp.vector([x, y, 0]))
    elif kind == _GEOM.mjGEOM_BOX:
        past = abs(outward) - size
        on_face = ((past[k] >= past[k - 1]) & (past[k] >= past[k - 2]) for k in range(3))
        outward = sp.vector(map(select, on_face, map(sign, outward), sp.zeros(3)))
    return distance, sp.normalised(outward)


def _surface(
    seen: Observation,
    kind: int,
    geom: Value,
    least: Value,
    size: np.ndarray,
    start: np.ndarray,
    direction: np.ndarray,
) -> _Hit:
    """MuJoCo casts the ray, in the lanes where it meets the geom's box before any other hit."""
    enter, leave = crossing(_GEOM.mjGEOM_BOX.value, size + _PADDING, start, direction)
    hit, failed = Variable[_Hit]((NEVER, sp.zeros(3))), seen.workspace.failed
    context = record(interface.context(), CONTEXT)
    function = context.ray_mesh if kind == _GEOM.mjGEOM_MESH else context.ray_field
    # The ray is in the geom's frame, so the geom goes to the origin.
    values = sp.vector([*start, *direction, 0, 0, 0, *np.eye(3).flat])
    with each_distinct(values, (leave >= 0.0) & (enter < least)) as (own, lanes):
        places = (context.results, context.xpos + geom * 24, context.xmat + geom * 72)
        for place, part in zip(places, np.split(own, [6, 9]), strict=True):
            for k, value in enumerate(part):
                poke(place + 8 * k, value)
        status = call(context.cast, context.model, context.data, context.results, geom, 0, function)
        with when(status < 0):
            mark_failed(failed, lanes)
        with when(status > 0):
            found, (distance, normal) = record(context.results, RAY, changes=True), hit.get()
            hit.set((select(lanes, found.dist, distance), sp.where(lanes, found.normal, normal)))
    return hit.get()
