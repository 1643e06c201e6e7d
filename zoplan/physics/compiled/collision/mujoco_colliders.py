"""MuJoCo's own colliders, called for one lane at a time. They give its contacts for any pair."""

from collections.abc import Iterator
from dataclasses import dataclass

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
from zoplan.physics.compiled.collision.guard import CONTEXT, PRE_CONTACT
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    Shape,
    default_tangent,
)

_TYPES = int(mujoco.mjtGeom.mjNGEOMTYPES)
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


def mujoco_contacts(query: Query, detection: Value) -> Iterator[ContactPoints]:
    """Yield the contacts within the shared distance `detection`. The k-th is each lane's k-th."""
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
        found = call(context.collide, *arguments, collider.address)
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
