"""MuJoCo's own colliders, called for one lane at a time. They give its contacts for any pair."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import call, poke, record
from zoplan.physics.compiled.codegen.lanes import each_distinct
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    leave_if,
    loop,
    when,
)
from zoplan.physics.compiled.collision.failures import mark_failed
from zoplan.physics.compiled.collision.guard import CONTEXT, PRE_CONTACT, contact_layout
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    Shape,
    default_tangent,
)

_TYPES = int(mujoco.mjtGeom.mjNGEOMTYPES)
_MOST_LISTED = 1 << 30
_FUNCTION = np.dtype([("address", "i8")])


@dataclass(frozen=True)
class Query:
    """Two geoms by number and type, where they are, and the lanes to ask about.

    Attributes:
        failed: The marks of failure, which are set in the lanes for which MuJoCo raises an error.
        has_own_sizes: Whether the shapes' sizes differ from lane to lane.
    """

    geoms: tuple[Value, Value]
    types: tuple[Value, Value]
    shapes: tuple[Shape, Shape]
    lanes: Value
    failed: Variable[Value]
    has_own_sizes: bool


def mujoco_contacts(
    query: Query, detection: Value, is_field: bool = False
) -> Iterator[ContactPoints]:
    """Yield the contacts within the shared distance `detection`. The k-th is each lane's k-th.

    `is_field` says that the first geom is a height field.
    """
    context, count = record(interface.context(), CONTEXT), Variable[Value](0)
    collider = record(context.colliders, _FUNCTION, query.types[0] * _TYPES + query.types[1])
    points = Matrix(mujoco.mjMAXCONPAIR, 10)
    arrays = [(context.xpos, 3), (context.xmat, 9), *[(context.sizes, 3)] * query.has_own_sizes]
    parts = [(s.pos, s.mat.ravel(), s.size)[: len(arrays)] for s in query.shapes]
    poses = np.concatenate([*parts[0], *parts[1]])
    # Lanes are equal when a rollout starts, and stay so for whatever the robot has not touched.
    with each_distinct(poses, query.lanes) as (shared, lanes):
        _place(arrays, query.geoms, shared)
        arguments = (context.model, context.data, context.results, *query.geoms, detection)
        returned = Variable(call(context.collide, *arguments, collider.address))
        if is_field:
            # The collider stops at its limit, whereas `mj_collision` thins out all the contacts.
            with when(returned.get() >= mujoco.mjMAXCONPAIR):
                _park_geoms(context)
                _place(arrays, query.geoms, shared)
                returned.set(_detect(context, query.geoms))
        found = returned.get()
        with when(found < 0):
            mark_failed(query.failed, lanes)
        with loop(found) as k:
            leave_if(k >= mujoco.mjMAXCONPAIR)
            with when(k >= count.get()):
                points[k] = sp.vector([FAR, 0, 0, 0, 0, 0, 1, 0, 0, 0])
                count.set(k + 1)
            own = record(context.results, PRE_CONTACT, k, changes=True)
            values = sp.vector([own.dist, *own.pos, *own.normal, *own.tangent])
            points[k] = sp.where(lanes, values, points[k])
    with loop(count.get()) as k:
        (distance,), pos, normal, hint = np.split(points[k], [1, 4, 7])
        along = sp.normalised(hint - normal * (normal @ hint))
        tangent = sp.where(hint @ hint < 0.25, default_tangent(normal), along)
        yield ContactPoints(True, [ContactPoint(distance, pos, normal, tangent)])


def _park_geoms(context: SimpleNamespace) -> None:
    """Move all geoms out of the way."""
    call(context.copy, context.xpos, context.parked_xpos, context.geom_count * (8 * 3))
    call(context.copy, context.xmat, context.parked_xmat, context.geom_count * (8 * 9))


def _detect(context: SimpleNamespace, geoms: tuple[Value, Value]) -> Value:
    """Put the contacts that `mj_collision` finds for two geoms in the results.

    Return their number, or -1 after an error.
    """
    count = Variable(call(context.detect, context.model, context.data, context.end_mark, 0, 0, 0))
    with loop(_MOST_LISTED) as k:
        leave_if((count.get() < 0) | (count.get() >= mujoco.mjMAXCONPAIR))
        contact = record(context.contacts, contact_layout(), k, changes=True)
        first, second = contact.geom
        leave_if(first < 0)
        with when(_are_equal(first, geoms[0]) & _are_equal(second, geoms[1])):
            start = context.results + count.get() * PRE_CONTACT.itemsize
            for entry, value in enumerate([contact.dist, *contact.pos, *contact.frame]):
                poke(start + 8 * entry, value)
            count.set(count.get() + 1)
    return count.get()


def _are_equal(first: Value, second: Value) -> Value:
    return (first <= second) & (first >= second)


def _place(arrays: list[tuple[Value, int]], geoms: tuple[Value, Value], poses: np.ndarray) -> None:
    """Write each geom's rows of the thread's arrays, which come with the widths of their rows."""
    places = (
        array + geom * (8 * width) + 8 * k
        for geom in geoms
        for array, width in arrays
        for k in range(width)
    )
    for place, value in zip(places, poses, strict=True):
        poke(place, value)
