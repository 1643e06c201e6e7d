"""The expanding polytope algorithm (EPA), which finds the shortest way out of an overlap.

A polytope within the Minkowski difference holds the origin. Its nearest face is pushed out to the
support point along that face's normal, until it hardly moves.

The lanes go through these rounds together. Each has its own polytope, so faces are replaced one at
a time. That work is listed for all lanes at once, since short loops would be mispredicted.
"""

import functools
from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import sign
from zoplan.physics.compiled.codegen.lanes import each_bit, each_lane, mask_bits
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.scalars import (
    as_real,
    bit,
    choose,
    equal,
    integer_vector,
    integers,
    one_if,
    scalar,
    truncated,
)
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
from zoplan.physics.compiled.collision.convex import gjk
from zoplan.physics.compiled.collision.convex.difference import MOST_SUPPORTS, Difference
from zoplan.physics.compiled.collision.convex.job import LANES
from zoplan.physics.compiled.collision.points import FAR

_FIRST_POINT = gjk.MOST_ITERATIONS
MOST_ITERATIONS = MOST_SUPPORTS - _FIRST_POINT
_MOST_FACES = 4 + 2 * MOST_ITERATIONS
_FACES_IN_A_WORD = 64 // LANES
_TETRAHEDRON = ([0, 1, 2], [0, 3, 1], [0, 2, 3], [3, 2, 1])
_COPLANAR = 1e-14  # metres
_OUTSIDE = -1e-3  # a weight below this puts a point outside of its triangle
_NO_FACE = sp.vector([0, 0, 0, FAR])


@dataclass(frozen=True)
class Overlap:
    """The polytope's nearest face in each lane. It `is_found` where the search has converged."""

    is_found: Value
    face: Value
    normal: np.ndarray
    depth: Value


class Polytope:
    """Each lane's triangles of support points, which all turn the same way as seen from outside.

    A lane's face is at the place `face * LANES + lane` of the tables that hold integers.
    """

    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self._planes = Matrix(_MOST_FACES, 4)  # a unit normal, and the distance from the origin
        self._corners = Matrix(_MOST_FACES * LANES, 3, Kind.INDEX)
        self._size = scalar(len(_TETRAHEDRON))
        self._outward = Matrix(1, 1)  # 1 where the corners turn anticlockwise, else -1
        # Each lane has a stack of the faces that it does not use.
        self._spare, self._spare_count = integers(_MOST_FACES * LANES), integers(LANES)

    def expand(
        self, gap: gjk.Gap, radii: np.ndarray, tolerance: Value, iterations: Value, lanes: Value
    ) -> Overlap:
        """Begin with the tetrahedron of a `gap`, and find the depth to within `tolerance`."""
        self._begin(gap, lanes)
        is_open, is_found = Variable[Value](select(lanes, 1.0, 0.0)), Variable[Value](0.0)
        nearest = Variable(sp.zeros(5))
        with loop(iterations) as number:
            nearest.set(self._nearest())
            normal, (depth, _) = np.split(nearest.get(), [3])
            goes_on = (is_open.get() > 0.0) & (depth > 0.0) & (depth < FAR)
            point = self._difference.add_support(_FIRST_POINT + number, normal, radii, goes_on)
            has_converged = goes_on & (normal @ point - depth < tolerance)
            is_found.set(select(has_converged, 1.0, is_found.get()))
            goes_on = goes_on & invert(has_converged)
            leave_if(invert(any_lane(goes_on)))
            is_open.set(select(goes_on, 1.0, 0.0))
            self._add(_FIRST_POINT + number, point, goes_on)
        normal, (depth, face) = np.split(nearest.get(), [3])
        return Overlap(is_found.get() > 0.0, face, normal, depth)

    def _begin(self, gap: gjk.Gap, lanes: Value) -> None:
        numbers, corners = Matrix(1, 4), gap.simplex.corners
        low, high = functools.reduce(minimum, corners), functools.reduce(maximum, corners)
        numbers[0] = [low, sum(corners) - low - high, high, gap.last]
        points = Matrix(4, 3)
        for k in range(4):
            points[k] = sp.zeros(3)
        with each_lane(lanes) as lane:
            own = integer_vector(*map(truncated, numbers.of_lane(0, lane)))
            self._spare_count[lane] = 0
            for k, face in enumerate(_TETRAHEDRON):
                points.set_lane(k, lane, self._difference.points.of_lane(own[k], lane))
                self._corners[k * LANES + lane] = own[face]
        p = [points[k] for k in range(4)]
        outward = sign(sp.cross(p[1] - p[0], p[2] - p[0]) @ (p[0] - p[3]))
        self._outward[0] = [outward]
        for k, face in enumerate(_TETRAHEDRON):
            self._planes[k] = _plane([p[corner] for corner in face], outward)

    def _nearest(self) -> np.ndarray:
        """Return the nearest face's plane, followed by its number."""
        best = Variable(sp.vector([*_NO_FACE, 0]))
        with loop(self._size.get()) as face:
            plane = sp.vector([*self._planes[face], as_real(face)])
            best.set(sp.where(plane[3] < best.get()[3], plane, best.get()))
        return best.get()

    def _add(self, number: Value, point: np.ndarray, lanes: Value) -> None:
        """Replace the faces that can see a point by faces from their horizon up to it."""
        size = self._size.get()
        self._planes[size] = self._planes[size + 1] = _NO_FACE
        with each_lane(lanes) as lane:
            self._release(size + 1, lane)
            self._release(size, lane)
        horizon, count = self._horizon(point, lanes)
        self._size.set(size + 2)
        with loop(count) as k:
            lane, start, end = horizon[k]
            spare = self._spare_count[lane] - 1
            # Only a polytope that rounding has spoilt runs out. Its face 0 then ends its search.
            with when(spare < 0):
                self._planes.set_lane(0, lane, sp.vector([0, 0, 0, -1]))
            with when(spare >= 0):
                self._spare_count[lane], face = spare, self._spare[spare * LANES + lane]
                self._corners[face * LANES + lane] = corners = integer_vector(number, start, end)
                points = [self._difference.points.of_lane(corner, lane) for corner in corners]
                self._planes.set_lane(face, lane, _plane(points, *self._outward.of_lane(0, lane)))

    def _release(self, face: Value, lane: Value) -> None:
        count = self._spare_count[lane]
        self._spare[count * LANES + lane], self._spare_count[lane] = face, count + 1

    def _horizon(self, point: np.ndarray, lanes: Value) -> tuple[Matrix, Value]:
        """Remove the faces that can see the point. List the edges that only one of them has.

        Each row of the list is a lane and the numbers of two points.
        """
        removed, count = Matrix(_MOST_FACES * LANES, 4, Kind.INDEX), scalar(0)
        # For each point, these bits mark the points to which an edge leads from it.
        ends = integers(MOST_SUPPORTS * LANES)
        with loop((self._size.get() + _FACES_IN_A_WORD - 1) // _FACES_IN_A_WORD) as word:
            first = word * _FACES_IN_A_WORD
            with each_bit(self._remove_seeing(first, point, lanes)) as place:
                lane = place - place // LANES * LANES
                corners = self._corners[first * LANES + place]
                self._release(first + place // LANES, lane)
                removed[count.get()] = [lane, *corners]
                count.set(count.get() + 1)
                for corner in corners:
                    ends[corner * LANES + lane] = 0
        with loop(count.get()) as k:
            lane, corners = removed[k][0], removed[k][1:]
            for start, end in zip(corners, np.roll(corners, -1), strict=True):
                ends[start * LANES + lane] = ends[start * LANES + lane] | bit(end)
        horizon, edges = Matrix(3 * _MOST_FACES * LANES + 1, 3, Kind.INDEX), scalar(0)
        with loop(count.get()) as k:
            lane, corners = removed[k][0], removed[k][1:]
            for start, end in zip(corners, np.roll(corners, -1), strict=True):
                # Writing every edge, and keeping only some, needs no branch.
                horizon[edges.get()] = (lane, start, end)
                edges.set(edges.get() + one_if(equal(ends[end * LANES + lane] & bit(start), 0)))
        return horizon, edges.get()

    def _remove_seeing(self, first: Value, point: np.ndarray, lanes: Value) -> Value:
        """Remove what sees the point among some faces. Return a bit for each face and lane."""
        left, word = self._size.get() - first, scalar(0)
        with loop(choose(left < _FACES_IN_A_WORD, left, _FACES_IN_A_WORD)) as k:
            normal, (distance,) = np.split(self._planes[first + k], [3])
            sees = lanes & (normal @ point - distance > _COPLANAR)
            self._planes.entries[(first + k) * 4 + 3] = select(sees, FAR, distance)
            word.set(word.get() + mask_bits(sees) * bit(k * LANES))
        return word.get()

    def corners(self, face: Value, lane: Value) -> np.ndarray:
        """Return the numbers [3] of the support points of one lane's face."""
        return self._corners[face * LANES + lane]

    def witness(self, nearest: Value, normal: np.ndarray, lane: Value) -> np.ndarray:
        """Return the second solid's point for the place at which the normal leaves the polytope.

        That is in the `nearest` face, unless another face lies in the same plane.
        """
        witness, difference = scalar(sp.zeros(3)), self._difference
        with loop(self._size.get() + 1) as k:
            face = choose(k > 0, k - 1, nearest)
            with when(self._planes.of_lane(face, lane)[3] < FAR):
                corners = self.corners(face, lane)
                a, b, c = (difference.points.of_lane(corner, lane) for corner in corners)
                weights = np.array([sp.cross(b, c), sp.cross(c, a), sp.cross(a, b)]) @ normal
                weights = weights * self._outward.of_lane(0, lane)
                total = sum(weights)
                is_within = (total > 0.0) & (functools.reduce(minimum, weights) >= _OUTSIDE * total)
                with when(is_within | (k < 1)):
                    points = np.array([difference.on_second(corner, lane) for corner in corners])
                    witness.set(weights @ points / total)
                leave_if(is_within)
        return witness.get()


def _plane(corners: list[np.ndarray], outward: Value) -> np.ndarray:
    """Return a triangle's unit normal and its distance from the origin."""
    a, b, c = corners
    normal = sp.cross(b - a, c - a)
    return sp.vector([*normal, normal @ a]) * (outward / sp.norm(normal))
