"""The vertices and flat faces of meshes, boxes and cylinders, as tables for the convex collider.

Polygons have their corners in MuJoCo's order, which decides which of them become contacts. A box or
a cylinder has size one here. Bit k of its vertex's number is set on the positive side of axis k.
"""

import functools
import itertools

import mujoco
import numpy as np

from zoplan.physics.compiled.model.meshes import SupportTable, hull_size, support_table

_GEOM = mujoco.mjtGeom
TOP_OF_AXIS = 4
"""The number of the upper end of a cylinder or a capsule. The lower end is vertex 0."""

# The polygons that meet at a vertex are a stretch of the incidences.
VERTEX = np.dtype([("pos", "f4", 3), ("start", "i4"), ("count", "i4")])
# The vertex is corner number `place` of the polygon, and has an edge to `neighbour`.
INCIDENCE = np.dtype([(name, "i4") for name in ("polygon", "place", "neighbour")])
# Its corners are a stretch of the table of corners, anticlockwise as seen from outside.
POLYGON = np.dtype([("normal", "f8", 3), ("start", "i4"), ("count", "i4")])
CORNER = np.dtype([("pos", "f8", 3), ("vertex", "i8")])
# These are the addresses of the tables. Only a mesh has the fields of a `SupportTable`.
POLYTOPE = np.dtype(
    [(name, "i8") for name in ("vertices", "incidences", "polygons", "corners")]
    + [(name, "i8") for name in ("cells", "chunks", "side")]
    + [("extents", "f8", 3)]
)

_CUBE = np.array([corner[::-1] for corner in itertools.product((-1.0, 1.0), repeat=3)])
# The faces of a box along -x, +x, -y, +y, -z and +z.
_CUBE_FACES = np.array(
    [[0, 4, 6, 2], [5, 1, 3, 7], [0, 1, 5, 4], [6, 7, 3, 2], [1, 0, 2, 3], [4, 5, 7, 6]]
)
_CAP_CORNERS = 16
# Many choices of four corners of a cap have the same area. MuJoCo's sines have 15 decimals, and
# their errors mostly decide which it takes. Here they are 1,000 times as large, so they always do.
_SINE_ERRORS = 1e-13 * np.array([0, 2.3, -5.2, 2.4, 0, 2.4, 4.8, 2.3])


class Polytope:
    """The tables of one shape. `address` is that of a `POLYTOPE`, while this object lives."""

    def __init__(
        self,
        points: np.ndarray,
        incidences: np.ndarray,
        normals: np.ndarray,
        sizes: np.ndarray,
        corners: np.ndarray,
        support: SupportTable | None = None,
    ) -> None:
        """Make the tables.

        Args:
            points: The vertices, [V, 3].
            incidences: Rows of a vertex and the fields of its `INCIDENCE`, in rising order of the
                vertices, [I, 4].
            normals, sizes: Each polygon's normal [P, 3], and the number of its corners [P].
            corners: The `CORNER` of all polygons, one polygon after another.
            support: The table of a mesh's hull.
        """
        vertices, polygons = np.zeros(len(points), VERTEX), np.zeros(len(sizes), POLYGON)
        degrees = np.bincount(incidences[:, 0], minlength=len(points))
        vertices["pos"], polygons["normal"] = points, normals
        for table, counts in ((vertices, degrees), (polygons, sizes)):
            table["start"], table["count"] = counts.cumsum() - counts, counts
        listed = np.ascontiguousarray(incidences[:, 1:], np.int32)
        self._tables = {"vertices": vertices, "incidences": listed}
        self._tables |= {"polygons": polygons, "corners": corners}
        self._directory = np.zeros(1, POLYTOPE)
        if support:
            self._tables |= {"cells": support.cells, "chunks": support.chunks}
            self._directory["side"], self._directory["extents"] = support.side, support.extents
        for name, entries in self._tables.items():
            self._directory[name] = entries.ctypes.data
        self.address: int = self._directory.ctypes.data


def _corners(points: np.ndarray, vertices: np.ndarray | int = 0) -> np.ndarray:
    corners = np.zeros(len(points), CORNER)
    corners["pos"], corners["vertex"] = points, vertices
    return corners


def mesh_polytope(model: mujoco.MjModel, mesh: int) -> Polytope:
    """Return the tables of a mesh's convex hull."""
    own = slice(model.mesh_polyadr[mesh], model.mesh_polyadr[mesh] + model.mesh_polynum[mesh])
    sizes = model.mesh_polyvertnum[own]
    outlines = model.mesh_polyvert[model.mesh_polyvertadr[own][:1].sum() :][: sizes.sum()]
    hull = np.sort(_hull_vertices(model, mesh))
    in_model = model.mesh_vertadr[mesh] + hull
    numbers = np.searchsorted(hull, outlines)
    # MuJoCo merges triangles that are nearly coplanar, which leaves vertices inside of polygons.
    is_inside = ~np.isin(hull, outlines) & (model.mesh_polymapnum[in_model] == 1)
    labels = np.arange(len(hull))
    labels[is_inside] = -1 - model.mesh_polymap[model.mesh_polymapadr[in_model[is_inside]]]
    arrays = (model.mesh_vert[in_model], labels, numbers, sizes, model.mesh_polynormal[own])
    return _mesh_polytope(*(array.astype(float).tobytes() for array in arrays))


@functools.lru_cache(maxsize=256)  # any edit of a model asks for its hulls again
def _mesh_polytope(*arrays: bytes) -> Polytope:
    points, normals = (np.frombuffer(each).reshape(-1, 3) for each in (arrays[0], arrays[-1]))
    labels, outlines, sizes = (np.frombuffer(each).astype(int) for each in arrays[1:-1])
    polygon = np.repeat(np.arange(len(sizes)), sizes)
    start = (sizes.cumsum() - sizes)[polygon]
    place = np.arange(len(polygon)) - start
    neighbour = outlines[start + (place - 1) % sizes[polygon]]
    incidences = np.column_stack([outlines, polygon, place, neighbour])
    incidences = incidences[outlines.argsort(kind="stable")]
    corners = _corners(points[outlines], outlines)
    return Polytope(points, incidences, normals, sizes, corners, support_table(points, labels))


def _hull_vertices(model: mujoco.MjModel, mesh: int) -> np.ndarray:
    """Return the numbers of the vertices on the hull, or all of them if MuJoCo has made none."""
    if count := hull_size(model, mesh):
        return model.mesh_graph[model.mesh_graphadr[mesh] + 2 + count :][:count]
    return np.arange(model.mesh_vertnum[mesh])


@functools.cache
def primitive_polytope(geom_type: int) -> Polytope:
    """Return the tables of a primitive. Only a box and a cylinder have polygons."""
    if geom_type == _GEOM.mjGEOM_BOX:
        normals = np.kron(np.eye(3), [[-1], [1]])
        incidences = [
            (vertex, 2 * axis + (vertex >> axis & 1), 0, vertex ^ 1 << axis)
            for vertex, axis in itertools.product(range(8), range(3))
        ]
        corners = _corners(_CUBE[_CUBE_FACES.ravel()])
        return Polytope(_CUBE, np.array(incidences), normals, np.full(6, 4), corners)
    ends = _CUBE * [0, 0, 1]
    if geom_type != _GEOM.mjGEOM_CYLINDER:
        return Polytope(ends, np.zeros((0, 4), int), ends[:0], np.zeros(0, int), _corners(ends))
    half = np.sin(np.arange(_CAP_CORNERS // 2) * (2 * np.pi / _CAP_CORNERS)) + _SINE_ERRORS
    sines = np.concatenate([half, -half])
    rim = np.column_stack([np.roll(sines, -_CAP_CORNERS // 4), sines, np.ones(_CAP_CORNERS)])[::-1]
    corners = _corners(np.vstack([rim * [1, 1, -1], rim * [1, -1, 1]]))
    caps = np.array([(0, 0, 0, TOP_OF_AXIS), (TOP_OF_AXIS, 1, 0, 0)])
    return Polytope(ends, caps, ends[[0, TOP_OF_AXIS]], np.full(2, _CAP_CORNERS), corners)
