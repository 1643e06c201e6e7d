"""Convex pairs that have no vector code. MuJoCo is asked only where they may well touch."""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import Value, maximum, select, when
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.mujoco_colliders import (
    Query,
    mujoco_contacts,
    mujoco_direction,
)
from zoplan.physics.compiled.collision.points import FAR, ContactPoints
from zoplan.physics.compiled.collision.separation import bounds_extent, extent

_Records = tuple[SimpleNamespace, SimpleNamespace]


def convex_convex(
    query: Query,
    records: _Records,
    margins: SimpleNamespace,
    axis: Variable[np.ndarray],
    gap: Variable[Value],
) -> Iterator[ContactPoints]:
    """The contacts, unless the `axis` that last parted the geoms still does.

    `axis` is in the second geom's frame, and zero while they touch. `gap` is a lower bound on their
    distance, which this may raise.
    """
    first, second = query.shapes
    has_axis = query.lanes & (axis.get() @ axis.get() > 0.5)
    with when(has_axis):
        along = second.mat @ axis.get()
        width = along @ (second.pos - first.pos) - extent(records[1], -axis.get(), has_axis)
        width = width - extent(records[0], along @ first.mat, has_axis)
        gap.set(select(has_axis, maximum(width, gap.get()), gap.get()))
    may_touch = query.lanes & (gap.get() < margins.margin + GAP_PADDING)
    with when(may_touch):
        nearest = Variable[Value](FAR)
        for found in mujoco_contacts(replace(query, lanes=may_touch), margins.detection):
            distance = found.touches[0].distance
            nearest.set(select(distance < nearest.get(), distance, nearest.get()))
            yield found
        is_apart = may_touch & (nearest.get() >= margins.margin)
        axis.set(sp.where(may_touch, sp.zeros(3), axis.get()))
        with when(is_apart):
            direction = mujoco_direction(replace(query, lanes=is_apart), sp.zeros(3))
            axis.set(sp.where(is_apart, direction @ second.mat, axis.get()))


def plane_convex(
    query: Query, own: SimpleNamespace, margins: SimpleNamespace
) -> Iterator[ContactPoints]:
    """For the second geom, whose record is `own`."""
    plane, solid = query.shapes
    down = -plane.axis @ solid.mat
    height = plane.axis @ (solid.pos - plane.pos) - (margins.margin + GAP_PADDING)
    is_low = query.lanes & (height < bounds_extent(own, down))
    with when(is_low):
        touches = is_low & (height < extent(own, down, is_low))
        with when(touches):
            yield from mujoco_contacts(replace(query, lanes=touches), margins.detection)
