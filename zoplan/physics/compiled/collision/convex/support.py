"""Support points: a convex geom's furthest point along a direction, for a vector of samples."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import prefetch, scalar_record, side_by_side
from zoplan.physics.compiled.codegen.lanes import each_lane, highest_tag, tagged
from zoplan.physics.compiled.codegen.memory import Matrix, Variable
from zoplan.physics.compiled.codegen.scalars import as_real, choose, equal, scalar, truncated
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    loop,
    maximum,
    minimum,
    nearest_integer,
    select,
    when,
)
from zoplan.physics.compiled.collision.points import FAR
from zoplan.physics.compiled.model.meshes import CELL, CHUNK, CHUNK_WIDTH
from zoplan.physics.compiled.model.polytopes import CORNER, POLYGON, POLYTOPE

_CACHE_LINE = 64  # bytes
# One vertex of a `CHUNK`, from the address of its x.
_ENTRY = np.dtype(
    {
        "names": ["x", "y", "z", "vertex"],
        "formats": ["f4", "f4", "f4", "i4"],
        "offsets": [4 * CHUNK_WIDTH * row for row in range(4)],
    }
)


@dataclass(frozen=True)
class Solid:
    """A geom in its own frame. It is a core, and all that is within `rounding` of the core.

    Attributes:
        address: That of its `POLYTOPE`.
        size: MuJoCo's size [3], of one sample or of a vector of them.
    """

    type: Value
    address: Value
    size: np.ndarray

    def is_a(self, *names: str) -> Value:
        """Return whether it has one of these types."""
        matches = [equal(self.type, int(getattr(mujoco.mjtGeom, f"mjGEOM_{n}"))) for n in names]
        return np.bitwise_or.reduce(matches)

    @property
    def tables(self) -> SimpleNamespace:
        """The fields of its `POLYTOPE`."""
        return scalar_record(self.address, POLYTOPE)

    @property
    def scale(self) -> np.ndarray:
        """The factors [3] from its tables to its size."""
        own = sp.where(self.is_a("CAPSULE", "CYLINDER"), self.size[[0, 0, 1]], self.size)
        return sp.where(self.is_a("MESH"), sp.vector([1, 1, 1]), own)

    @property
    def rounding(self) -> Value:
        """The radius of a sphere or a capsule, whose core is a point or a line."""
        return select(self.is_a("SPHERE", "CAPSULE"), self.size[0], 0.0)

    def prepare_support(self, direction: np.ndarray, lanes: Value) -> Callable[[], np.ndarray]:
        """Return a function that gives the core's furthest point along a direction [3].

        Its result ends with the number of that vertex, [4]. A hull's table is seldom in the cache,
        and loads while the caller does other work.
        """
        asked = Matrix(1, 4)
        with when(self.is_a("MESH")):
            asked[0] = _direction_and_cell(self.tables, direction)
            with each_lane(lanes) as lane:
                cell = truncated(asked.of_lane(0, lane)[3])
                for line in range(0, CHUNK.itemsize, _CACHE_LINE):
                    prefetch(self.tables.chunks + cell * CHUNK.itemsize + line)
                prefetch(self.tables.cells + cell * CELL.itemsize)
        return functools.partial(self._support, direction, lanes, asked)

    def _support(self, direction: np.ndarray, lanes: Value, asked: Matrix) -> np.ndarray:
        found, scale = Variable(sp.zeros(4)), self.scale
        signs = sp.vector(select(entry > 0.0, 1.0, -1.0) for entry in direction)
        corner, bits = scale * signs, (signs + 1.0) * [0.5, 1.0, 2.0]
        with when(self.is_a("MESH")):
            found.set(_hull_support(self.tables, asked, lanes))
        with when(self.is_a("BOX")):
            found.set(sp.vector([*corner, sum(bits)]))
        with when(self.is_a("CYLINDER")):
            found.set(sp.vector([*(sp.normalised(direction[:2]) * scale[0]), corner[2], bits[2]]))
        with when(self.is_a("CAPSULE")):
            found.set(sp.vector([0, 0, corner[2], bits[2]]))
        with when(self.is_a("ELLIPSOID")):
            found.set(sp.vector([*(sp.normalised(direction * scale) * scale), 0]))
        return found.get()


def _direction_and_cell(tables: SimpleNamespace, direction: np.ndarray) -> np.ndarray:
    """Return the direction, followed by the number of its cell in a hull's table.

    Any direction will do in the place of one that is not finite.
    """
    x, y, z = stretched = direction * tables.extents
    length, side = sum(abs(stretched)), as_real(tables.side)
    is_sane = (length > 0.0) & (length < FAR)
    direction = sp.where(is_sane, direction, sp.vector([0, 0, 1]))
    scale, middle = 0.5 * side / length, 0.5 * side - 0.5
    row, column = (
        nearest_integer(minimum(maximum(middle + along * scale, 0.0), side - 1.0))
        for along in (x + y, x - y)
    )
    return sp.vector([*direction, (select(z < 0.0, side, 0.0) + row) * side + column])


def _hull_support(tables: SimpleNamespace, asked: Matrix, lanes: Value) -> np.ndarray:
    """Return the furthest vertex in each lane's cell, and its number."""
    found = Matrix(1, 4)
    found[0] = sp.zeros(4)
    with each_lane(lanes) as lane:
        direction, (cell,) = np.split(asked.of_lane(0, lane), [3])
        point, vertex = _furthest_in_cell(tables, truncated(cell), direction)
        found.set_lane(0, lane, [*point, as_real(vertex)])
    return found[0]


def _furthest_in_cell(
    tables: SimpleNamespace, cell: Value, direction: np.ndarray
) -> tuple[np.ndarray, Value]:
    """This serves one sample, and uses the lanes for the vertices of a chunk."""

    def heights(chunk: Value, rank: Value) -> Value:
        start = tables.chunks + chunk * CHUNK.itemsize
        points = sp.vector(side_by_side(start + 4 * CHUNK_WIDTH * k) for k in range(3))
        # The tiny start keeps a tagged zero from being a denormal number.
        return tagged(sum(direction * points, sp.TINY), rank * CHUNK_WIDTH)

    others, best = scalar_record(tables.cells, CELL, cell), Variable(heights(cell, 0))
    with loop(others.count) as k:
        best.set(maximum(heights(others.start + k, k + 1), best.get()))
    place = highest_tag(best.get())
    rank = place // CHUNK_WIDTH
    chunk = tables.chunks + choose(rank > 0, others.start + rank - 1, cell) * CHUNK.itemsize
    entry = scalar_record(chunk + (place - rank * CHUNK_WIDTH) * 4, _ENTRY)
    found = scalar((sp.vector([entry.x, entry.y, entry.z]), entry.vertex))
    with when(entry.vertex < 0):
        found.set(_furthest_corner(tables, -1 - entry.vertex, direction))
    return found.get()


def _furthest_corner(
    tables: SimpleNamespace, number: Value, direction: np.ndarray
) -> tuple[np.ndarray, Value]:
    """Return a polygon's furthest corner, which MuJoCo takes in the place of a vertex inside it."""
    polygon, best = scalar_record(tables.polygons, POLYGON, number), scalar((0, -FAR))
    with loop(polygon.count) as k:
        height = scalar_record(tables.corners, CORNER, polygon.start + k).pos @ direction
        place, most = best.get()
        best.set((choose(height > most, k, place), maximum(height, most)))
    corner = scalar_record(tables.corners, CORNER, polygon.start + best.get()[0])
    return corner.pos, corner.vertex
