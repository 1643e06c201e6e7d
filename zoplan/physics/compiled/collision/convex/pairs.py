"""The narrow phase behind the broad one, as a kernel runs it.

Vector code answers where it can. The convex collider takes the other lanes, and leaves the most
unusual ones to MuJoCo.
"""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import call, poke, record
from zoplan.physics.compiled.codegen.lanes import in_lane, lane_count
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    minimum,
    select,
    when,
)
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.convex.job import MOST_POINTS, offset, read_rows, write_rows
from zoplan.physics.compiled.collision.guard import CONTEXT
from zoplan.physics.compiled.collision.mujoco_colliders import Query, mujoco_contacts
from zoplan.physics.compiled.collision.narrowphase import Collider
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    default_tangent,
    only_if,
)
from zoplan.physics.compiled.collision.separation import bounds_extent, primitive_extent

_TRUSTED = 0.9  # of a contact's distance: one on a cylinder's cap is not quite the nearest point
_NO_POINT = sp.vector([FAR, 0, 0, 0])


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
    parting: Variable[np.ndarray],
    gap: Variable[Value],
) -> Iterator[ContactPoints]:
    """Yield the contacts, unless an axis parts the geoms.

    Args:
        parting: The axis that did so last in the second geom's frame, the same axis in the first
            geom's frame as it was then, and how far both geoms reached along it, [7]. While they
            overlap, the axis is shorter than a unit vector.
        gap: A lower bound on their distance, which this may raise.
    """
    (pos, mat), (axis, then, (reached,)) = _relative_pose(query), np.split(parting.get(), [3, 6])
    has_axis, turned = query.lanes & (axis @ axis > 0.5), axis @ mat - then
    # Only the first geom has turned against the axis, and its box bounds what that can add.
    reach = minimum(
        reached + turned @ records[0].centre + abs(turned) @ records[0].halves,
        primitive_extent(records[0], axis @ mat) + primitive_extent(records[1], -axis),
    )
    gap.set(select(has_axis, maximum(-(axis @ pos) - reach, gap.get()), gap.get()))
    is_unsure = query.lanes & (gap.get() < margins.margin + GAP_PADDING)
    with when(is_unsure):
        query = replace(query, lanes=is_unsure)
        job = _ask(records, _pose_and_sizes(query), axis, margins, is_unsure)
        found, (width,) = read_rows(job, "axis"), read_rows(job, "gap")
        latest = sp.vector([*found, *(found @ mat), -(found @ pos) - width])
        parting.set(sp.where(is_unsure, latest, parting.get()))
        gap.set(select(is_unsure, maximum(width, gap.get()), gap.get()))
        yield from _contacts(query, job)
        is_unusual = is_unsure & (read_rows(job, "count")[0] < 0.0)
        with when(is_unusual):
            yield from mujoco_contacts(replace(query, lanes=is_unusual), margins.detection)


def plane_convex(
    query: Query, records: tuple[SimpleNamespace, SimpleNamespace], margins: SimpleNamespace
) -> Iterator[ContactPoints]:
    """Yield the contacts of a plane with a mesh."""
    plane, mesh = query.shapes
    height = plane.axis @ (mesh.pos - plane.pos) - (margins.margin + GAP_PADDING)
    is_low = query.lanes & (height < bounds_extent(records[1], -plane.axis @ mesh.mat))
    with when(is_low):
        query = replace(query, lanes=is_low)
        job = _ask(records, _pose_and_sizes(query), sp.zeros(3), margins, is_low)
        yield from _contacts(query, job, plane.axis)


def hull_extent(
    records: tuple[SimpleNamespace, SimpleNamespace], direction: np.ndarray, lanes: Value
) -> Value:
    """Return how far a mesh reaches along a unit vector in its frame, in some lanes.

    The `records` are those of a plane or a height field, and of the mesh.
    """
    pose = sp.zeros(18)
    pose[5:12:3] = -direction  # it is the normal of a plane through the mesh's origin
    no_contacts = SimpleNamespace(margin=-FAR, detection=0.0)
    return -read_rows(_ask(records, pose, sp.zeros(3), no_contacts, lanes), "gap")[0]


def _relative_pose(query: Query) -> tuple[np.ndarray, np.ndarray]:
    """Return the first geom's position and rotation in the frame of the second."""
    first, second = query.shapes
    return (first.pos - second.pos) @ second.mat, second.mat.T @ first.mat


def _pose_and_sizes(query: Query) -> np.ndarray:
    pos, mat = _relative_pose(query)
    return np.concatenate([pos, mat.ravel(), *(shape.size for shape in query.shapes)])


def _ask(
    records: tuple[SimpleNamespace, SimpleNamespace],
    pose: np.ndarray,
    axis: np.ndarray,
    margins: SimpleNamespace,
    lanes: Value,
) -> Value:
    """Call the convex collider, and return the address of the `JOB` that holds its answers."""
    context = record(interface.context(), CONTEXT)
    job = context.job
    write_rows(job, "wanted", [select(lanes, 1.0, 0.0)])
    write_rows(job, "pose", pose)
    write_rows(job, "axis", axis)
    for k, own in enumerate(records):
        poke(job + (offset("geoms") + 8 * k), own.address)
    poke(job + offset("lanes"), lane_count())
    poke(job + offset("detection"), margins.detection)
    poke(job + offset("margin"), in_lane(margins.margin, 0))
    call(context.convex, 0, 0, 0, 0, context.convex_scratch)
    return job


def _contacts(
    query: Query, job: Value, normal: np.ndarray | None = None
) -> Iterator[ContactPoints]:
    """Yield the job's contacts. The k-th is each lane's k-th.

    A `normal` that is known keeps the model's zeros.
    """
    second, left = query.shapes[1], Variable(select(query.lanes, read_rows(job, "count")[0], 0.0))
    with when(left.get() > 0.0):
        if normal is None:
            # The other lanes hold whatever an earlier call has left there, which may be NaN.
            found = second.mat @ read_rows(job, "normal")
            normal = sp.where(left.get() > 0.0, sp.normalised(found), sp.vector([0, 0, 1]))
        tangent, stride = default_tangent(normal), offset("points", 4) - offset("points")
        with loop(MOST_POINTS) as k:
            exists = left.get() > 0.0
            leave_if(invert(any_lane(exists)))
            left.set(left.get() - 1.0)
            distance, *pos = sp.where(exists, read_rows(job + k * stride, "points")[:4], _NO_POINT)
            touch = ContactPoint(distance, second.pos + second.mat @ pos, normal, tangent)
            yield ContactPoints(True, [touch])
