"""The touch sensor: the normal forces of the contacts whose outward ray meets a site."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select, sqrt
from zoplan.physics.compiled.collision.detection import reference_frame
from zoplan.physics.compiled.constraints.jacobians import Rates
from zoplan.physics.compiled.constraints.laws import force
from zoplan.physics.compiled.step.observation import Observation

_GEOM = mujoco.mjtGeom
_Interval = tuple[Value, Value]


def touch(seen: Observation, site: int) -> Value:
    """The reading of a touch sensor on `site`."""
    m, kin = seen.m, seen.kin
    zone, body = kin.frame("site", site), m.site_bodyid[site]
    total: Variable[Value] = Variable(0.0)
    acceleration = Rates(seen.solved.kin, seen.solved.qacc)
    for group in seen.solved.contacts:
        # +1 where the site's body is the pair's first, -1 where it is the second, else 0.
        bodies = [m.geom_bodyid[[pair.geom1, pair.geom2]] == body for pair in group.pairs]
        sides = [float(first) - float(second) for first, second in bodies]
        if not any(sides):
            continue
        centres = [zone.pos_from(reference_frame(kin, p)) for p in group.pairs]
        with group.constraints.each() as (position, constraint):
            residual = constraint.jacobian.times(acceleration) - constraint.aref
            contact = group.contacts[position]
            side = pick(sides, contact.pair)
            start = (contact.touch.pos - pick(centres, contact.pair)) @ zone.mat
            direction = contact.touch.normal @ zone.mat * side
            is_hit = _ray_hits(m.site_type[site], m.site_size[site], start, direction)
            total.set(
                total.get() + abs(side) * select(is_hit, force(constraint.law, residual)[0], 0.0)
            )
    return total.get()


def _ray_hits(shape: int, size: np.ndarray, start: np.ndarray, direction: np.ndarray) -> Value:
    def inside(radii: list[float], centre: Value = 0.0) -> _Interval:
        scale = sp.vector(1 / radius for radius in radii)
        return _inside_unit_ball((start - centre) * scale, direction * scale)

    def hits(*intervals: _Interval) -> Value:
        enter, leave = 0.0, 1e30
        for low, high in intervals:
            enter, leave = maximum(enter, low), minimum(leave, high)
        return enter <= leave

    # An infinite radius turns the ball into a tube or a slab.
    radius, open_ended = size[0], np.inf
    if shape == _GEOM.mjGEOM_SPHERE:
        return hits(inside([radius] * 3))
    if shape == _GEOM.mjGEOM_ELLIPSOID:
        return hits(inside(list(size)))
    if shape == _GEOM.mjGEOM_BOX:
        return hits(*(inside(list(np.where(axis, size, open_ended))) for axis in np.eye(3)))
    is_hit = hits(inside([radius, radius, open_ended]), inside([open_ended, open_ended, size[1]]))
    if shape == _GEOM.mjGEOM_CAPSULE:
        for end in (size[1], -size[1]):
            is_hit = hits(inside([radius] * 3, sp.vector([0, 0, end]))) | is_hit
    return is_hit


def _inside_unit_ball(start: np.ndarray, direction: np.ndarray) -> _Interval:
    """When a point on a line is inside. The interval runs backwards if it never is."""
    speed_squared = maximum(1e-12, direction @ direction)
    nearest_time = -(start @ direction) / speed_squared
    nearest = start + direction * nearest_time
    depth = 1.0 - nearest @ nearest
    half = select(depth < 0.0, -1e30, sqrt(abs(depth) / speed_squared))
    return nearest_time - half, nearest_time + half
