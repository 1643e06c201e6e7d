"""A convex mesh on a plane: its lowest vertex, and up to three more of the flattest face there."""

from collections.abc import Iterator

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, when
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    Shape,
    only_if,
    plane_ball,
)
from zoplan.physics.compiled.model.meshes import Hull


def plane_hull(hull: Hull, plane: Shape, mesh: Shape, margin: Value) -> Iterator[ContactPoints]:
    """At up to four vertices."""
    up, height = plane.axis @ mesh.mat, plane.axis @ (mesh.pos - plane.pos)
    with when(height - abs(up) @ sp.vector(np.abs(hull.vertices).max(axis=0)) < margin):
        lowest: Variable[np.ndarray] = Variable(sp.vector([FAR, 0]))
        with loop(len(hull.vertices)) as i:
            number = pick([float(n) for n in range(len(hull.vertices))], i)
            vertex = sp.vector([up @ _row(hull.vertices, i), number])
            lowest.set(sp.where(vertex[0] < lowest.get()[0], vertex, lowest.get()))
        depth, number = lowest.get()
        with when(height + depth < margin):
            touches: list[ContactPoint] = []
            for local in _supports(hull, up, number):
                touch = plane_ball(plane, mesh.pos + mesh.mat @ local, 0.0)
                touches.append(only_if(up @ local <= 0.0, touch) if touches else touch)
            yield ContactPoints(True, touches)


def _row(table: np.ndarray, index: Value) -> np.ndarray:
    return sp.vector(pick(column, index) for column in table.T.tolist())


def _supports(hull: Hull, up: np.ndarray, lowest: Value) -> np.ndarray:
    """The four vertices [4, 3] in the mesh's frame. One that a triangle lacks is far above."""
    corners = sorted(
        (vertex, number, *_quadrilateral(hull.vertices, face[k:] + face[:k]))
        for number, face in enumerate(hull.faces)
        for k, vertex in enumerate(face)
    )
    vertices, faces, *quadrilateral = map(list, zip(*corners, strict=True))
    starts = np.searchsorted(vertices, range(len(hull.vertices) + 1))
    best: Variable[np.ndarray] = Variable(sp.vector([FAR, *[0] * 13]))
    with loop(len(hull.vertices)) as i:
        is_lowest = abs(lowest - pick([float(n) for n in range(len(hull.vertices))], i)) < 0.5
        with when(is_lowest), loop(pick(np.diff(starts).tolist(), i)) as k:
            corner = pick(starts[:-1].tolist(), i) + k
            tilt = up @ _row(hull.normals, pick(faces, corner))
            is_triangle = pick([float(len(hull.faces[face]) == 3) for face in faces], corner)
            rows = [_row(hull.vertices, pick(column, corner)) for column in quadrilateral]
            found = sp.vector([tilt, is_triangle, *np.concatenate(rows)])
            best.set(sp.where(is_lowest & (tilt < best.get()[0]), found, best.get()))
    found = best.get()
    points = found[2:].reshape(4, 3)
    points[3] = sp.where(found[1] > 0.5, up * FAR, points[3])
    return points


def _quadrilateral(vertices: np.ndarray, face: list[int]) -> list[int]:
    """The face's first vertex and three more, moved on round the face while their area grows."""
    chosen = [0, 1, 2, 3]

    def area(positions: list[int]) -> float:
        a, b, c, d = (vertices[face[position % len(face)]] for position in positions)
        return float(np.linalg.norm(np.cross(a - c, b - d)))

    def advance(which: int) -> bool:
        moved = [position + (k == which) for k, position in enumerate(chosen)]
        if grows := area(moved) > area(chosen):
            chosen[:] = moved
        return grows

    while len(face) > 4 and advance(3):
        for which in (2, 1):
            while advance(which):
                pass
    return [face[position % len(face)] for position in chosen]
