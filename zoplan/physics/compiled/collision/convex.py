"""The narrow phase behind the broad one. MuJoCo is asked only where vector code cannot answer."""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.lanes import each_distinct
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select, when, widen
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.gjk import parting_axis, support
from zoplan.physics.compiled.collision.mujoco_colliders import Query, mujoco_contacts
from zoplan.physics.compiled.collision.narrowphase import Collider
from zoplan.physics.compiled.collision.points import FAR, ContactPoints, only_if
from zoplan.physics.compiled.collision.separation import bounds_extent, primitive_extent

_TRUSTED = 0.9  # of a contact's distance: one on a cylinder's cap is not quite the nearest point


def rounded_convex(
    collider: Collider, may_sink: bool, query: Query, margins: SimpleNamespace, gap: Variable[Value]
) -> Iterator[ContactPoints]:
    """Yield the contacts of a sphere or a capsule, whose nearest point may raise the `gap`.

    One that `may_sink` is left to MuJoCo once its centre or centre line is inside the other geom.
    """
    floor = GAP_PADDING - query.shapes[0].size[0] if may_sink else -FAR
    nearest = Variable[Value](FAR)
    for points in collider(*query.shapes, margins.margin):
        with when(points.condition):
            for touch in points.touches:
                nearest.set(minimum(touch.distance, nearest.get()))
            yield ContactPoints(True, [only_if(nearest.get() > floor, t) for t in points.touches])
    distance = nearest.get()
    gap.set(select(distance < FAR / 2, maximum(_TRUSTED * distance, gap.get()), gap.get()))
    if may_sink:
        is_sunk = query.lanes & (distance <= floor)
        with when(is_sunk):
            yield from mujoco_contacts(replace(query, lanes=is_sunk), margins.detection)


def convex_convex(
    query: Query,
    records: tuple[SimpleNamespace, SimpleNamespace],
    margins: SimpleNamespace,
    axis: Variable[np.ndarray],
    gap: Variable[Value],
) -> Iterator[ContactPoints]:
    """Return the contacts, unless an axis parts the geoms.

    Args:
        axis: The one that did so last, in the second geom's frame. It is zero while they touch.
        gap: A lower bound on their distance, which this may raise.
    """
    (first, second), wanted = query.shapes, margins.margin + GAP_PADDING
    pos, mat = (first.pos - second.pos) @ second.mat, second.mat.T @ first.mat
    guess = axis.get()
    has_axis = query.lanes & (guess @ guess > 0.5)
    reach = primitive_extent(records[0], guess @ mat) + primitive_extent(records[1], -guess)
    gap.set(select(has_axis, maximum(-(guess @ pos) - reach, gap.get()), gap.get()))
    is_unsure = has_axis & (gap.get() < wanted)
    values = np.concatenate([pos, mat.ravel(), guess])
    with when(is_unsure), each_distinct(values, is_unsure) as (own, lanes):
        own_pos, own_mat, own_guess = np.split(sp.vector(map(widen, own)), [3, 12])
        found, width = parting_axis(*records, (own_pos, own_mat.reshape(3, 3)), own_guess, wanted)
        axis.set(sp.where(lanes, found, axis.get()))
        gap.set(select(lanes, maximum(width, gap.get()), gap.get()))
    may_touch = query.lanes & (gap.get() < wanted)
    with when(may_touch):
        # Any axis will do to start the next search, if they turn out to be apart.
        axis.set(sp.where(has_axis, axis.get(), sp.vector([0, 0, 1])))
        for points in mujoco_contacts(replace(query, lanes=may_touch), margins.detection):
            touches = points.touches[0].distance < margins.margin
            axis.set(sp.where(touches, sp.zeros(3), axis.get()))
            yield points


def plane_convex(
    query: Query, own: SimpleNamespace, margins: SimpleNamespace
) -> Iterator[ContactPoints]:
    """Find the contacts of a plane with the second geom, whose record is `own`."""
    plane, solid = query.shapes
    down = -plane.axis @ solid.mat
    height = plane.axis @ (solid.pos - plane.pos) - (margins.margin + GAP_PADDING)
    is_low = query.lanes & (height < bounds_extent(own, down))
    with when(is_low):
        lowest = Variable(height)
        with each_distinct(down, is_low) as (shared, lanes):
            direction = sp.vector(map(widen, shared))
            lowest.set(select(lanes, height - direction @ support(own, direction), lowest.get()))
        touches = is_low & (lowest.get() < 0.0)
        with when(touches):
            yield from mujoco_contacts(replace(query, lanes=touches), margins.detection)
