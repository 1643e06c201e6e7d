"""Up to four contacts in the place of one, where a face lies on a face or an edge on a face.

The rules are MuJoCo's. The vertices that GJK or EPA ended with are each solid's feature. Two faces
at those features that are nearly parallel, or else an edge and a face, are clipped to each other.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface
from zoplan.physics.compiled.codegen.foreign import scalar_record
from zoplan.physics.compiled.codegen.memory import Column, Variable
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.scalars import (
    choose,
    equal,
    integer_vector,
    integers,
    once,
    one_if,
    reals,
    scalar,
)
from zoplan.physics.compiled.codegen.symbols import Value, invert, leave_if, loop, select, when
from zoplan.physics.compiled.collision.convex.answer import Answer
from zoplan.physics.compiled.collision.convex.difference import Solids
from zoplan.physics.compiled.collision.convex.job import POLYGON_ROOM, offset
from zoplan.physics.compiled.collision.convex.polygons import (
    MOST_CORNERS,
    Edge,
    Polygon,
    each_of_four,
    following,
)
from zoplan.physics.compiled.collision.convex.support import Solid
from zoplan.physics.compiled.model.polytopes import (
    CORNER,
    INCIDENCE,
    POLYGON,
    POLYTOPE,
    TOP_OF_AXIS,
    VERTEX,
)

_GEOM = mujoco.mjtGeom
_PARALLEL, _PERPENDICULAR = 0.996, 0.0888  # MuJoCo's limits on a cosine, about 5 degrees off
_SAME_POINT = 1e-24  # square metres


@dataclass(frozen=True)
class _Feature:
    """A vertex, an edge or a face of a placed solid.

    Attributes:
        size: How many distinct vertices it has, of which `first` and `second` are two.
        faces: How many of the solid's polygons hold all those vertices.
        outward: The way to the other solid, [3].
    """

    type: Value
    address: Value
    pos: np.ndarray
    mat: np.ndarray
    scale: np.ndarray
    outward: np.ndarray
    size: Value
    first: Value
    second: Value
    faces: Value

    @property
    def tables(self) -> SimpleNamespace:
        return scalar_record(self.address, POLYTOPE)

    @property
    def is_axial(self) -> Value:
        """Whether the solid's only straight edges run along its axis."""
        return self.type < _GEOM.mjGEOM_BOX.value

    def placed(self, point: np.ndarray) -> np.ndarray:
        return self.pos + self.mat @ (point * self.scale)

    def vertex(self, number: Value) -> np.ndarray:
        return self.placed(scalar_record(self.tables.vertices, VERTEX, number).pos)


@dataclass(frozen=True)
class _Match:
    """The face of solid `side` to which the other solid's face or edge is clipped.

    `face` is a place in the list of faces, or -1. So is `other_face`, unless the edge is used.
    """

    side: Value
    face: Value
    other_face: Value
    edge: np.ndarray


class _Faces:
    """The polygons at the features of both solids. The second solid's begin at `MOST_CORNERS`."""

    def __init__(self) -> None:
        self.numbers, self.normals = integers(2 * MOST_CORNERS), reals(2 * MOST_CORNERS, 3)

    def polygon(self, feature: _Feature, face: Value) -> SimpleNamespace:
        return scalar_record(feature.tables.polygons, POLYGON, self.numbers[face])


def add_contacts(
    answer: Answer, solids: Solids, vertices: np.ndarray, normal: np.ndarray, margin: Value
) -> None:
    """Replace the answer's one contact by several, if the solids lie flat on each other.

    Args:
        vertices: For each solid, the numbers of the three vertices that gave that contact, [2, 3].
        normal: Its normal, from the first solid to the second.
        margin: How far apart the solids can be at a contact.
    """
    features, faces = Column[_Feature](2, Kind.UNIFORM), _Faces()
    poses = ((solids.pos, solids.mat, normal), (sp.zeros(3), sp.snap(np.eye(3)), -normal))
    for side, solid in enumerate((solids.first, solids.second)):
        features[side] = _feature(answer, solid, poses[side], vertices[side], faces, side)
    with once():
        leave_if(answer.asks_mujoco)
        match = scalar(_parallel_faces(features[0], features[1], faces))
        first, second = features[0], features[1]
        is_second_smaller = (second.size < first.size) | (second.faces < 1)
        begins_with_second = is_second_smaller & (second.size < 3) & (first.faces > 0)
        with loop(2) as turn:
            leave_if(match.get().face >= 0)
            side = choose(begins_with_second, turn, 1 - turn)
            match.set(_edge_on_face(features[1 - side], features[side], faces, side))
        found = match.get()
        leave_if(found.face < 0)
        _clip(answer, features[found.side], features[1 - found.side], faces, found, margin)


def _feature(
    answer: Answer,
    solid: Solid,
    pose: tuple[np.ndarray, np.ndarray, np.ndarray],
    vertices: np.ndarray,
    faces: _Faces,
    side: int,
) -> _Feature:
    """Return the feature that three vertices make, and list its faces."""
    (a, b, c), (pos, mat, outward), tables = vertices, pose, solid.tables
    size = 1 + one_if(invert(equal(a, b))) + one_if(invert(equal(a, c) | equal(b, c)))
    second, count = choose(equal(a, b), c, b), scalar(0)
    with loop(choose(size > 2, 3, 1)) as turn:
        # With one vertex this lists its polygons, and with more those along one edge.
        start, end = choose(turn < 2, a, c), choose(equal(turn, 1), c, second)
        shared = scalar(0)
        with _each_polygon(tables, start) as polygon:
            with when((size < 2) | _has_corner(tables, polygon, end)):
                shared.set(shared.get() + 1)
                room = choose(size < 2, MOST_CORNERS, 4 - size)
                with when((turn < 1) & (count.get() < room)):
                    place = side * MOST_CORNERS + count.get()
                    normal = scalar_record(tables.polygons, POLYGON, polygon).normal
                    faces.numbers[place], faces.normals[place] = polygon, mat @ normal
                    count.set(count.get() + 1)
                    with when(size > 2):
                        count.set(count.get() - one_if(invert(_has_corner(tables, polygon, c))))
        # Merged polygons can overlap. Which of them MuJoCo finds for a face then depends on the
        # order in which its own search has met the vertices.
        with when(shared.get() > choose(size < 3, MOST_CORNERS, 2)):
            answer.ask_mujoco()
    with when(solid.is_a("BOX") & (count.get() < 1)):
        answer.ask_mujoco()  # it has a rule of its own for corners of a box that share no face
    return _Feature(
        solid.type, solid.address, pos, mat, solid.scale, outward, size, a, second, count.get()
    )


@contextmanager
def _each_polygon(tables: SimpleNamespace, vertex: Value) -> Iterator[Value]:
    """Run the body with the number of each polygon that meets at a vertex."""
    own = scalar_record(tables.vertices, VERTEX, vertex)
    with loop(own.count) as k:
        yield scalar_record(tables.incidences, INCIDENCE, own.start + k).polygon


def _has_corner(tables: SimpleNamespace, polygon: Value, vertex: Value) -> Value:
    matches = scalar(0)
    with _each_polygon(tables, vertex) as listed:
        matches.set(matches.get() + one_if(equal(listed, polygon)))
    return matches.get() > 0


def _parallel_faces(first: _Feature, second: _Feature, faces: _Faces) -> _Match:
    """Return the two faces that oppose each other best, if they do so well enough."""
    best: Variable[tuple[Value, Value, Value]] = scalar((-1, -1, -_PARALLEL))
    with loop(first.faces) as i, when(faces.normals[i] @ first.outward > _PERPENDICULAR):
        with loop(second.faces) as k:
            other = faces.normals[MOST_CORNERS + k]
            cosine = faces.normals[i] @ other
            with when((other @ second.outward > _PERPENDICULAR) & (cosine < best.get()[2])):
                best.set((i, MOST_CORNERS + k, cosine))
    return _Match(0, *best.get()[:2], integer_vector(0, 0))


def _edge_on_face(edged: _Feature, faced: _Feature, faces: _Faces, side: Value) -> _Match:
    """Return the face of solid `side` that best faces the other solid and has an edge along it."""
    match, best = scalar(_Match(side, -1, -1, integer_vector(0, 0))), scalar(_PARALLEL)
    own = scalar_record(edged.tables.vertices, VERTEX, edged.first)
    is_single = edged.is_axial | (edged.size > 1)
    start = choose(edged.is_axial, 0, edged.first)
    with when(edged.size < 3), loop(faced.faces) as k:
        face = side * MOST_CORNERS + k
        normal = faces.normals[face]
        with when(normal @ faced.outward > best.get()), loop(choose(is_single, 1, own.count)) as j:
            end = scalar(choose(edged.is_axial, TOP_OF_AXIS, edged.second))
            with when(invert(is_single)):
                end.set(scalar_record(edged.tables.incidences, INCIDENCE, own.start + j).neighbour)
            along = edged.vertex(end.get()) - edged.vertex(start)
            rise = along @ normal
            with when(rise * rise < _PERPENDICULAR**2 * (along @ along)):
                best.set(normal @ faced.outward)
                match.set(_Match(side, face, -1, integer_vector(start, end.get())))
                leave_if(True)
    return match.get()


def _clip(
    answer: Answer, faced: _Feature, other: _Feature, faces: _Faces, match: _Match, margin: Value
) -> None:
    """Clip the other solid's face or edge to the matched face, and answer with what is left."""
    normal, frame = faces.normals[match.face], faces.polygon(faced, match.face)
    origin, away = _corner(faced, frame, 0), scalar(-normal)
    left, count = reals(POLYGON_ROOM, 3), scalar(0)

    def cut(shape: Polygon | Edge) -> None:
        behind = scalar(origin)
        with loop(frame.count) as k:
            leave_if(shape.count.get() < 1)
            ahead = _corner(faced, frame, following(k, frame.count))
            shape.keep_inside(behind.get(), sp.cross(ahead - behind.get(), normal))
            behind.set(ahead)

    def keep_if_near(point: np.ndarray, exists: Value = True) -> None:
        left[count.get()] = point
        count.set(count.get() + one_if(exists & ((point - origin) @ normal <= margin)))

    with when(match.other_face < 0):
        edge = Edge(np.array([other.vertex(k) + _to_surface(other, normal) for k in match.edge]))
        cut(edge)
        (start, end), exists = edge.ends.get(), edge.count.get() > 0
        keep_if_near(start, exists)
        keep_if_near(end, exists & ((end - start) @ (end - start) > _SAME_POINT))
    with when(match.other_face >= 0):
        incident = faces.polygon(other, match.other_face)
        with when((incident.count > MOST_CORNERS) | (frame.count > MOST_CORNERS)):
            answer.ask_mujoco()
            leave_if(True)
        away.set(faces.normals[match.other_face])
        room = interface.context() + offset("polygon")
        polygon = Polygon(room, incident.count, functools.partial(_corner, other, incident))
        cut(polygon)
        place = scalar(polygon.first.get())
        with loop(polygon.count.get()):
            keep_if_near(polygon[place.get()])
            place.set(polygon.after(place.get()))
    leave_if(count.get() < 1)
    answer.begin(away.get() * select(match.side < 1, -1.0, 1.0))
    with each_of_four(left.__getitem__, count.get(), count.get()) as (_, point):
        height = (point - origin) @ normal
        distance = -height * (normal @ away.get())
        answer.add(distance, point - normal * height - away.get() * (0.5 * distance))


def _corner(feature: _Feature, polygon: SimpleNamespace, k: Value) -> np.ndarray:
    """Return a polygon's corner, counting clockwise from its last one."""
    last = polygon.start + polygon.count - 1
    return feature.placed(scalar_record(feature.tables.corners, CORNER, last - k).pos)


def _to_surface(feature: _Feature, normal: np.ndarray) -> np.ndarray:
    """Return the way from a capsule's or a cylinder's axis to its side, against a face's normal."""
    axis = feature.mat[:, 2]
    across = sp.normalised(normal - axis * (axis @ normal))
    is_capsule = equal(feature.type, _GEOM.mjGEOM_CAPSULE.value)
    return sp.where(is_capsule, normal, across) * select(feature.is_axial, -feature.scale[0], 0.0)
