"""Where a line is inside a primitive solid. All is in the solid's own frame."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select, sqrt

_GEOM = mujoco.mjtGeom
NEVER = 1e30
Interval = tuple[Value, Value]
"""The times of entering and of leaving. They are `NEVER` and its negative for a miss."""


def crossing(shape: int, size: np.ndarray, start: np.ndarray, direction: np.ndarray) -> Interval:
    """When `start + time * direction` is inside."""

    def inside(scales: list[Value], centre: Value = 0.0) -> Interval:
        scale = sp.vector(scales)
        return _inside_unit_ball((start - centre) * scale, direction * scale)

    # With no scale along some axes, the ball becomes a tube or a slab.
    x, y, z = (1.0 / maximum(sp.TINY, side) for side in size)
    if shape == _GEOM.mjGEOM_SPHERE:
        return inside([x, x, x])
    if shape == _GEOM.mjGEOM_ELLIPSOID:
        return inside([x, y, z])
    if shape == _GEOM.mjGEOM_BOX:
        return _overlap(inside([x, 0, 0]), inside([0, y, 0]), inside([0, 0, z]))
    enter, leave = _overlap(inside([x, x, 0]), inside([0, 0, y]))
    if shape == _GEOM.mjGEOM_CAPSULE:
        for end in (size[1], -size[1]):
            low, high = inside([x, x, x], sp.vector([0, 0, end]))
            enter, leave = minimum(enter, low), maximum(leave, high)
    return enter, leave


def _overlap(first: Interval, *others: Interval) -> Interval:
    enter, leave = first
    for low, high in others:
        enter, leave = maximum(enter, low), minimum(leave, high)
    return select(enter <= leave, enter, NEVER), select(enter <= leave, leave, -NEVER)


def _inside_unit_ball(start: np.ndarray, direction: np.ndarray) -> Interval:
    speed_squared = maximum(1e-20, direction @ direction)
    nearest_time = -(start @ direction) / speed_squared
    nearest = start + direction * nearest_time
    depth = 1.0 - nearest @ nearest
    half = select(depth < 0.0, -NEVER, sqrt(abs(depth) / speed_squared))
    return nearest_time - half, nearest_time + half
