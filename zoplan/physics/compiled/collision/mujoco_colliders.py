"""MuJoCo's own colliders, called for one lane at a time. They give its contacts for any pair."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import call, first_lane, lane_of, poke, record
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    select,
    when,
)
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
_NEAREST = np.dtype([("points", "f8", (2, 3))])
_MOST_LANES = 16
_SANE = 1e8


@dataclass(frozen=True)
class Query:
    """Two geoms by number and type, where they are, and the lanes to ask about.

    Attributes:
        failed: Set to 1 in the lanes for which MuJoCo raises an error.
    """

    geoms: tuple[Value, Value]
    types: tuple[Value, Value]
    shapes: tuple[Shape, Shape]
    lanes: Value
    failed: Variable[Value]


def mujoco_contacts(query: Query, detection: Value) -> Iterator[ContactPoints]:
    """The contacts within the shared distance `detection`. Each lane's come first."""
    context, count = record(interface.context(), CONTEXT), Variable[Value](0)
    collider = record(context.colliders, _FUNCTION, query.types[0] * _TYPES + query.types[1])
    points = Matrix(mujoco.mjMAXCONPAIR, 10)
    with _each_pose(query) as lanes:
        found = _call(query, lanes, context.collide, detection, collider.address)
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


def mujoco_direction(query: Query, otherwise: np.ndarray) -> np.ndarray:
    """The unit vector from the first geom's nearest point to the second's, where they are apart."""
    context, direction = record(interface.context(), CONTEXT), Variable(otherwise)
    with _each_pose(query) as lanes:
        with when(_call(query, lanes, context.measure, FAR) > 0):
            start, end = record(context.results, _NEAREST, changes=True).points
            direction.set(sp.where(lanes, sp.normalised(end - start), direction.get()))
    return direction.get()


def _call(query: Query, lanes: Value, function: Value, *others: Value) -> Value:
    context = record(interface.context(), CONTEXT)
    result = call(function, context.model, context.data, context.results, *query.geoms, *others)
    with when(result < 0):
        query.failed.set(select(lanes, 1.0, query.failed.get()))
    return result


@contextmanager
def _each_pose(query: Query) -> Iterator[Value]:
    """Run the body with each lane's poses in the thread's `mjData`, and the lanes that have them.

    Lanes are equal at the start of a rollout, and stay so for whatever the robot has not touched.
    """
    context = record(interface.context(), CONTEXT)
    values = np.concatenate([part for s in query.shapes for part in (s.pos, s.mat.ravel())])
    places = [
        array + geom * (8 * width) + 8 * k
        for geom in query.geoms
        for array, width in ((context.xpos, 3), (context.xmat, 9))
        for k in range(width)
    ]
    is_sane = sp.long_dot(values, values) < _SANE * _SANE  # which NaN is not
    waiting = Variable[Value](select(query.lanes & is_sane, 1.0, 0.0))
    poses = Matrix(1, len(values))
    poses[0] = values
    with loop(_MOST_LANES):
        is_waiting = waiting.get() > 0.0
        leave_if(invert(any_lane(is_waiting)))
        lane, stored = first_lane(is_waiting), poses[0]
        own = sp.vector(lane_of(value, lane) for value in stored)
        for place, value in zip(places, own, strict=True):
            poke(place, value)
        lanes = is_waiting & (sp.long_dot(stored - own, stored - own) <= 0.0)
        waiting.set(select(lanes, 0.0, waiting.get()))
        yield lanes
