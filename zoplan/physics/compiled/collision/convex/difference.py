"""The Minkowski difference of two convex geoms: each point of the first less each of the second.

The geoms overlap if it holds the origin. GJK and EPA see it only through its support points.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from zoplan.physics.compiled.codegen.foreign import scalar_record
from zoplan.physics.compiled.codegen.memory import Matrix
from zoplan.physics.compiled.codegen.scalars import truncated
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.collision.convex.support import Solid
from zoplan.physics.compiled.model.geometry import GEOM

MOST_SUPPORTS = 64


@dataclass(frozen=True)
class Solids:
    """Two solids, and the pose of the first in the frame of the second."""

    first: Solid
    second: Solid
    pos: np.ndarray
    mat: np.ndarray


def solids_at(job: SimpleNamespace, pose: np.ndarray) -> Solids:
    """Return the two solids of a `JOB`, given the numbers of its field `pose`."""
    pos, mat, *sizes = np.split(pose, [3, 12, 15])
    geoms = (scalar_record(address, GEOM) for address in job.geoms)
    first, second = (Solid(g.type, g.polytope, size) for g, size in zip(geoms, sizes, strict=True))
    return Solids(first, second, pos, mat.reshape(3, 3))


class Difference:
    """The difference of two solids in each lane. It keeps its support points [3] by number."""

    def __init__(self, solids: Solids) -> None:
        self._solids = solids
        self.points, self._on_second = Matrix(MOST_SUPPORTS, 3), Matrix(MOST_SUPPORTS, 3)
        self._vertices = Matrix(MOST_SUPPORTS, 2)

    def add_support(
        self, number: Value, direction: np.ndarray, radii: np.ndarray, lanes: Value
    ) -> np.ndarray:
        """Keep the furthest point along a unit vector under a number, and return it.

        The two cores are inflated by the `radii` [2].
        """
        solids = self._solids
        first = solids.first.prepare_support(direction @ solids.mat, lanes)
        second = solids.second.prepare_support(-direction, lanes)
        (own, (vertex,)), (other, (other_vertex,)) = np.split(first(), [3]), np.split(second(), [3])
        other = other - direction * radii[1]
        point = (solids.pos + direction * radii[0] - other) + solids.mat @ own
        self.points[number], self._on_second[number] = point, other
        self._vertices[number] = (vertex, other_vertex)
        return point

    def on_second(self, number: Value, lane: Value) -> np.ndarray:
        """Return the point of the second solid that is part of one lane's support point."""
        return self._on_second.of_lane(number, lane)

    def vertices(self, number: Value, lane: Value) -> list[Value]:
        """Return the numbers of the two vertices that make one lane's support point."""
        return list(map(truncated, self._vertices.of_lane(number, lane)))
