"""The contacts of a mesh with a plane: its lowest vertex, and up to three more."""

import numpy as np

from zoplan.physics.compiled.codegen.foreign import scalar_record
from zoplan.physics.compiled.codegen.scalars import choose, scalar
from zoplan.physics.compiled.codegen.symbols import Value, loop, when
from zoplan.physics.compiled.collision.convex.answer import Answer
from zoplan.physics.compiled.collision.convex.difference import Solids
from zoplan.physics.compiled.collision.convex.polygons import each_of_four
from zoplan.physics.compiled.model.polytopes import CORNER, INCIDENCE, POLYGON, VERTEX


def add_plane_contacts(answer: Answer, solids: Solids, lowest: Value) -> None:
    """Answer with the vertex number `lowest`, and corners of its polygon that faces down most."""
    tables, normal = solids.second.tables, solids.mat[:, 2]

    def add(point: np.ndarray) -> None:
        distance = (point - solids.pos) @ normal
        answer.add(distance, point - normal * (0.5 * distance))

    vertex, best = scalar_record(tables.vertices, VERTEX, lowest), scalar((0, 0, 1.0))
    answer.begin(normal)
    add(vertex.pos)
    with loop(vertex.count) as k:
        incidence = scalar_record(tables.incidences, INCIDENCE, vertex.start + k)
        cosine = scalar_record(tables.polygons, POLYGON, incidence.polygon).normal @ normal
        with when(cosine < best.get()[2]):
            best.set((incidence.polygon, incidence.place, cosine))
    with when(vertex.count > 0):
        polygon, place = scalar_record(tables.polygons, POLYGON, best.get()[0]), best.get()[1]

        def corner(k: Value) -> np.ndarray:
            at = choose(place + k < polygon.count, place + k, place + k - polygon.count)
            return scalar_record(tables.corners, CORNER, polygon.start + at).pos

        with each_of_four(corner, polygon.count, 1) as (k, point):
            # The first is the lowest vertex. MuJoCo leaves out what is above the mesh's centre.
            with when((k > 0) & (point @ normal <= 0.0)):
                add(point)
