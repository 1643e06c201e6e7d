"""Polygons and edges in space: cutting them with planes, and choosing four of the corners."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import peek_lanes, poke, poke_lanes, scalar_record
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.lanes import each_lane, lane_count
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.scalars import (
    choose,
    equal,
    integer_vector,
    integers,
    one_if,
    scalar,
)
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    invert,
    leave_if,
    loop,
    maximum,
    minimum,
    when,
)
from zoplan.physics.compiled.collision.convex.job import NUMBER, POLYGON_ROOM

MOST_CORNERS = POLYGON_ROOM // 4
"""A face with more corners is left to MuJoCo. Each cut needs room for two more."""
_ON_THE_PLANE = -1e-15
_SAME_AREA = 1e-14  # as a share
_NOWHERE = float("nan")
Corners = Callable[[Value], np.ndarray]
"""Gives a polygon's corner [3] from its number."""


def following(corner: Value, count: Value) -> Value:
    """Return the number of the next corner round a polygon."""
    return choose(corner + 1 < count, corner + 1, 0)


class Polygon:
    """A polygon that is being cut down, as a ring of corners.

    The corners never move in memory, and those that are cut off become NaN. So a cut tests them a
    vector at a time, and then works on only the few that it removes.

    Each cut also moves the `first` corner on by one, as in MuJoCo, where the order decides which
    four corners stay in the end.
    """

    def __init__(self, address: Value, count: Value, corners: Corners) -> None:
        """`address` is that of room for the coordinates in float64, [3, POLYGON_ROOM]."""
        self._rows = [address + 8 * POLYGON_ROOM * k for k in range(3)]
        self._after, self._before = integers(POLYGON_ROOM), integers(POLYGON_ROOM)
        self._used, self.count = scalar(0), scalar(count)
        self.first: Variable[Value] = scalar(0)
        with loop(count) as k:
            self._link(self._new(corners(k)), following(k, count))

    def __getitem__(self, place: Value) -> np.ndarray:
        return sp.vector(scalar_record(row, NUMBER, place, True).value for row in self._rows)

    def after(self, place: Value) -> Value:
        """Return the place of the next corner."""
        return self._after[place]

    def _new(self, point: np.ndarray) -> Value:
        place = self._used.get()
        poke_lanes(self._rows[0] + place * 8, _NOWHERE)  # a vector reads beyond the last corner
        for row, value in zip(self._rows, point, strict=True):
            poke(row + place * 8, value)
        self._used.set(place + 1)
        return place

    def _link(self, start: Value, end: Value) -> None:
        self._after[start], self._before[end] = end, start

    def keep_inside(self, point: np.ndarray, inward: np.ndarray) -> None:
        """Cut off what is behind the plane through `point` that has the normal `inward`."""
        outside, count = integers(POLYGON_ROOM), scalar(0)
        is_cut, level = integers(POLYGON_ROOM), point @ inward
        with loop((self._used.get() + lane_count() - 1) // lane_count()) as chunk:
            start = chunk * lane_count()
            sides = inward @ sp.vector(peek_lanes(row + start * 8) for row in self._rows) - level
            with each_lane(sides <= _ON_THE_PLANE) as lane:
                outside[count.get()], is_cut[start + lane] = start + lane, 1
                count.set(count.get() + 1)
        with loop(count.get()) as k:
            place = outside[k]
            for links in (self._before, self._after):
                other = links[place]
                side = self[other] @ inward - level
                # A corner that lies on the plane is not listed twice.
                has_room = self._used.get() < POLYGON_ROOM - lane_count()
                with when((is_cut[other] < 1) & (side > 0.0) & has_room):
                    own_side = self[place] @ inward - level
                    new = self._new(_crossing(self[other], self[place], side, own_side))
                    start, end = (other, place) if links is self._before else (place, other)
                    self._link(start, new)
                    self._link(new, end)
                    self.count.set(self.count.get() + 1)
        self.first.set(self._after[self.first.get()])
        with loop(count.get()) as k:
            place = outside[k]
            self._link(self._before[place], self._after[place])
            self.first.set(
                choose(equal(self.first.get(), place), self._after[place], self.first.get())
            )
            poke(self._rows[0] + place * 8, _NOWHERE)
            is_cut[place] = 0
        self.count.set(self.count.get() - count.get())


class Edge:
    """A segment that is being cut down. It has two corners, or none once nothing is left."""

    def __init__(self, ends: np.ndarray) -> None:
        self.ends, self.count = scalar(ends), scalar(2)

    def keep_inside(self, point: np.ndarray, inward: np.ndarray) -> None:
        """Cut off what is behind the plane through `point` that has the normal `inward`."""
        ends = self.ends.get()
        sides = (ends - point) @ inward
        with when(minimum(*sides) <= _ON_THE_PLANE):
            crossing = _crossing(*ends, *sides)
            kept = [sp.where(sides[k] > _ON_THE_PLANE, ends[k], crossing) for k in range(2)]
            self.ends.set(np.array(kept))
            self.count.set(2 * one_if(maximum(*sides) > _ON_THE_PLANE))


def _crossing(start: np.ndarray, end: np.ndarray, start_side: Value, end_side: Value) -> np.ndarray:
    return start + (end - start) * clip(start_side / (start_side - end_side), 0.0, 1.0)


@contextmanager
def each_of_four(
    corners: Corners, count: Value, anchors: Value
) -> Iterator[tuple[Value, np.ndarray]]:
    """Run the body with the number and position of each corner, or of four if there are more.

    The first of those four is one of the first `anchors`.
    """
    chosen = scalar(integer_vector(0, 1, 2, 3))
    with when(count > 4):
        chosen.set(_wide_quadrilateral(corners, count, anchors))
    with loop(choose(count > 4, 4, count)):
        number = chosen.get()[0]
        chosen.set(np.roll(chosen.get(), -1))
        yield number, corners(number)


def _wide_quadrilateral(corners: Corners, count: Value, anchors: Value) -> np.ndarray:
    """Return the numbers [4] of corners that enclose a large area, among more than four.

    As in MuJoCo, the first corner tries each anchor, and the others move on while the area grows.
    """

    def area(a: Value, b: Value, c: Value, d: Value) -> Value:
        return sp.norm(sp.cross(corners(a) - corners(c), corners(b) - corners(d)))

    def move_on(k: int) -> None:
        """Move corner k on by one, or else leave the loop."""
        trial = current.get()
        trial[k] = following(trial[k], count)
        leave_if(equal(trial[k], trial[(k + 1) % 4]))
        larger = area(*trial)
        leave_if(invert(larger > best.get()[1] * (1 + _SAME_AREA)))
        current.set(trial)
        best.set((trial, larger))

    current = scalar(integer_vector(0, 1, 2, 3))
    best = scalar((current.get(), area(0, 1, 2, 3)))
    with loop(anchors) as anchor:
        pushed = current.get()
        pushed[0] = anchor
        for k in range(1, 4):
            pushed[k] = choose(
                equal(pushed[k], pushed[k - 1]), following(pushed[k], count), pushed[k]
            )
        current.set(pushed)
        with loop(count):
            move_on(3)
            with loop(count):
                move_on(2)
            with loop(count):
                move_on(1)
    return best.get()[0]
