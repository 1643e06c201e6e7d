"""The contacts of a sphere, a capsule or a box, gathered from the prisms of a height field."""

from collections.abc import Iterator
from dataclasses import replace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Matrix, PackedList, Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    select,
    when,
)
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.collision.terrain_grid import Grid, Solid, Triangle
from zoplan.physics.compiled.collision.terrain_patches import SINE, box_patch, capsule_patch
from zoplan.physics.compiled.collision.terrain_prisms import (
    Hit,
    box_hit,
    capsule_hit,
    pierces,
    sphere_hit,
)
from zoplan.physics.compiled.collision.terrain_seams import on_surface

_GEOM = mujoco.mjtGeom
SPHERE, CAPSULE = _GEOM.mjGEOM_SPHERE.value, _GEOM.mjGEOM_CAPSULE.value
BOX = _GEOM.mjGEOM_BOX.value
_HITS = {SPHERE: sphere_hit, CAPSULE: capsule_hit, BOX: box_hit}
_PATCHES = {CAPSULE: capsule_patch, BOX: box_patch}
_MOST_PRISMS = 96
# MuJoCo merges contacts that are this close, relative to the geom's radius, and have this cosine.
_SAME_POINT, _SAME_NORMAL = 1e-3, 0.99
# On a seam, a patch's point and the next prism's single hit can be equally deep in float32. In
# exact arithmetic the hit is deeper for a capsule and shallower for a box, so these offsets break
# the tie.
_HANDICAPS = {CAPSULE: -2e-7, BOX: 2e-7}
_NO_POINT = sp.vector([FAR, 0, 0, 0, 0, 0, 1])

Near = Iterator[tuple[Triangle, Value]]
"""Triangles, each with the lanes in which the geom may touch its prism."""


class Points:
    """Contact points as rows of distance, position and normal.

    Each lane fills the rows from the start.
    """

    def __init__(self) -> None:
        self.rows, self.length = Matrix(mujoco.mjMAXCONPAIR, 7), Variable[Value](0)
        self._doubts = Variable[Value](0.0)

    def doubt(self, lanes: Value) -> None:
        """Leave these lanes to MuJoCo's own collider."""
        self._doubts.set(select(lanes, 1.0, self._doubts.get()))

    def in_doubt(self) -> Value:
        """Return the lanes that have been left to MuJoCo's own collider."""
        return self._doubts.get() > 0.0

    def clear(self, lanes: Value) -> None:
        """Take away the points of some lanes."""
        with loop(self.length.get()) as k:
            self.rows[k] = sp.where(lanes, _NO_POINT, self.rows[k])

    def add(self, point: np.ndarray, lanes: Value, reach: Value = 0.0) -> None:
        """Add a point in these lanes. If a similar one is within `reach`, only the deeper stays."""
        with when(lanes):
            waiting = Variable(select(lanes, 1.0, 0.0))
            with loop(mujoco.mjMAXCONPAIR) as k:
                with when(k >= self.length.get()):
                    self.rows[k] = _NO_POINT
                    self.length.set(k + 1)
                old = self.rows[k]
                gap = old[1:4] - point[1:4]
                is_like = (gap @ gap < reach * reach) & (old[4:] @ point[4:] > _SAME_NORMAL)
                is_here = (waiting.get() > 0.0) & (is_like | (old[0] >= FAR))
                self.rows[k] = sp.where(is_here & (point[0] < old[0]), point, old)
                waiting.set(select(is_here, 0.0, waiting.get()))
                leave_if(invert(any_lane(waiting.get() > 0.0)))
            self.doubt(waiting.get() > 0.0)


def packed(grid: Grid, near: Near, is_covered: Value, points: Points) -> Near:
    """Yield the same triangles, packed into as many passes as the fullest lane needs."""
    listed, count = PackedList[np.ndarray](_MOST_PRISMS), Variable[Value](0.0)
    for triangle, lanes in near:
        fits = is_covered & (count.get() < float(_MOST_PRISMS))
        points.doubt(lanes & invert(fits))
        count.set(count.get() + select(lanes, 1.0, 0.0))
        row = sp.vector([*triangle.node, triangle.side, *triangle.corners[:, 2]])
        listed.pack(row, lanes & fits, sp.zeros(6))
    with listed.each() as (_, row):
        with when(lanes := (abs(row[2]) > 0.5) & invert(points.in_doubt())):
            yield grid.triangle(row[:2], row[2], row[3:]), lanes


def collide(kind: int, grid: Grid, solid: Solid, near: Near, margin: Value, points: Points) -> None:
    """Add the contacts of a geom of type `kind`. The solid's `rounding` includes the margin."""

    def row(hit: Hit) -> np.ndarray:
        pos = hit.point + hit.normal * (0.5 * (margin - hit.distance))
        return sp.vector([hit.distance + margin, *pos, *hit.normal])

    radius = sp.norm(solid.halves) + (solid.rounding - margin)
    spare = Variable(_NO_POINT)
    for triangle, lanes in near:
        if kind != BOX:  # MuJoCo finds such a contact by a search, which is good to about 0.1 mm.
            points.doubt(lanes & pierces(triangle, solid))
        first = _HITS[kind](triangle, solid)
        with when(overlaps := lanes & (first.distance < 0.0)):
            hit = on_surface(grid, triangle, solid, first, margin, overlaps)
            stands, count = overlaps & (hit.distance < 0.0), Variable[Value](0.0)
            is_spare = overlaps & invert(stands) & (row(first)[0] < spare.get()[0])
            spare.set(sp.where(is_spare, row(first), spare.get()))
            if kind in _PATCHES:
                for touch, exists in _PATCHES[kind](triangle, solid, hit, stands):
                    touches = exists & (touch.distance <= 0.0)
                    points.add(row(touch), touches, _SAME_POINT * radius)
                    count.set(count.get() + select(touches, 1.0, 0.0))
                points.doubt(stands & (hit.normal[2] < SINE))  # a wall may then make the patch
                hit = replace(hit, distance=hit.distance + _HANDICAPS[kind] * radius)
            points.add(row(hit), stands & (count.get() < 0.5), _SAME_POINT * radius)
    # If no contact is left, MuJoCo keeps the deepest of the hits that it discarded.
    is_wanted = Variable(select(spare.get()[0] < FAR, 1.0, 0.0))
    with when(points.length.get() > 0):
        is_wanted.set(select(points.rows[0][0] < FAR, 0.0, is_wanted.get()))
    points.add(spare.get(), is_wanted.get() > 0.5)
