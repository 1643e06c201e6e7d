"""The triangles of a height field that a geom may touch.

All vectors are in the field's axes, and points are relative to the centre of the geom's bounding
box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import gather, record
from zoplan.physics.compiled.codegen.functions import clip, sign
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    is_symbol,
    leave_if,
    loop,
    maximum,
    minimum,
    nearest_integer,
    select,
    when,
)
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.workspace import Placed
from zoplan.physics.compiled.model.terrain import SPANS, TERRAIN

MOST_CELLS = 4096
_HEIGHT_STEPS = 2.0**16  # float32 holds their multiples exactly


@dataclass(frozen=True)
class Solid:
    """A rounded box: all the points within `rounding` of a box at the origin."""

    mat: np.ndarray
    halves: np.ndarray
    rounding: Value

    def extent(self, direction: np.ndarray) -> Value:
        """Return how far the solid reaches along a unit vector."""
        return abs(direction @ self.mat) @ self.halves + self.rounding

    def support(self, direction: np.ndarray) -> np.ndarray:
        """Return the solid's furthest point along a unit vector."""
        corner = self.halves * sp.vector(map(sign, direction @ self.mat))
        return self.mat @ corner + direction * self.rounding


@dataclass(frozen=True)
class Triangle:
    """The top of a prism, which is half a cell.

    Attributes:
        node: The column and row of the corner with the right angle, counted from `Grid.base`.
        side: 1 if that corner has the cell's greater x, and otherwise -1.
        corners: They run anticlockwise from that corner. Edge k leads from corner k to the next.
    """

    node: np.ndarray
    side: Value
    corners: np.ndarray
    normal: np.ndarray

    def edge(self, k: int) -> np.ndarray:
        """Return the vector from corner k to the next."""
        return self.corners[k - 2] - self.corners[k]

    def wall(self, k: int) -> np.ndarray:
        """Return the outward normal of the prism's wall under edge k."""
        x, y, _ = self.edge(k)
        walls = [self.side, 0, 0], sp.normalised(sp.vector([y, -x, 0])), [0, -self.side, 0]
        return sp.vector(walls[k])

    def outward(self, k: int) -> np.ndarray:
        """Return the unit vector in the triangle's plane that leads out across edge k."""
        return sp.normalised(sp.cross(self.edge(k), self.normal))

    def height(self, point: np.ndarray) -> Value:
        """Return a point's height above the triangle's plane."""
        return self.normal @ (point - self.corners[0])

    def overhang(self, point: np.ndarray) -> Value:
        """Return how far a point lies outside the triangle's edges, when seen along the normal."""
        return reduce(maximum, (self.outward(k) @ (point - self.corners[k]) for k in range(3)))


class Grid:
    """The part of a height field around a geom.

    Attributes:
        shared: A float64 point near the geom in the field's frame, the same in all lanes.
        own: The vector from `shared` to the centre of the geom's bounding box.
        base: The column and row of a node near `shared`.
    """

    def __init__(self, field: Placed, geom: Placed, centre: np.ndarray) -> None:
        self.table = table = record(field.own.terrain, TERRAIN)
        far = geom.anchor - field.anchor
        near = (geom.offset - field.offset) + (geom.shift - field.shift) + geom.mat @ centre
        # Unless the field's body has turned, no long vector passes through float32.
        self.shared = far @ table.mat
        self.own = near @ field.mat + far @ (field.mat - field.own.mat)
        from_corner = self.shared[:2] + table.size[:2]
        self.base = sp.vector(map(nearest_integer, from_corner / table.spacing))
        self._from_base = (from_corner - self.base * table.spacing) + self.own[:2]
        level = clip(self.shared[2] / table.size[2], 0.0, 1.0)
        self._level = nearest_integer(level * _HEIGHT_STEPS) / _HEIGHT_STEPS
        self._from_level = (self.shared[2] - self._level * table.size[2]) + self.own[2]

    def is_low(self, reach: np.ndarray) -> Value:
        """Return whether a box with half sides `reach` comes down to the highest ground near it."""
        table, (first, last) = self.table, self._cells(reach)
        start, scale, line, _ = gather(table.levels, reduce(maximum, last - first), float(SPANS))
        low, high = (
            sp.vector(map(nearest_integer, (cell + self.base + 0.5) * scale - 0.5))
            for cell in (first, last)
        )
        tops = gather(table.blocks, start + low[1] * line + low[0], table.last_block_row)
        tops = sp.where(high[1] > low[1], sp.vector(map(maximum, tops[:2], tops[2:])), tops[:2])
        top = select(high[0] > low[0], maximum(*tops), tops[0])
        is_over = (first[0] <= last[0]) & (first[1] <= last[1])
        return is_over & (self._height(top) > -reach[2]) & (self._bottom() < reach[2])

    def is_inland(self, reach: np.ndarray) -> Value:
        """Return whether a box with half sides `reach` is clear of the field's rim and bottom."""
        room = self.table.size[:2] - abs(self.shared[:2] + self.own[:2]) - 2.0 * reach[:2]
        return (minimum(*room) > 0.0) & (self._bottom() < -reach[2])

    def cell_count(self, reach: np.ndarray) -> Value:
        """Return the number of cells under a box with half sides `reach`."""
        first, last = self._cells(reach)
        return (last[0] - first[0] + 1.0) * (last[1] - first[1] + 1.0)

    def triangles(self, reach: np.ndarray, lanes: Value) -> Iterator[tuple[Triangle, Value]]:
        """Yield each lane's own triangles under a box with half sides `reach`, in MuJoCo's order.

        Each comes with the lanes that have one.
        """
        first, last = self._cells(reach)
        place = Variable(first)
        with loop(MOST_CELLS):
            x, y = cell = place.get()
            leave_if(invert(any_lane(goes_on := lanes & (y <= last[1]))))
            place.set(
                sp.where(x < last[0], sp.vector([x + 1.0, y]), sp.vector([first[0], y + 1.0]))
            )
            z = self._corner_heights(cell)
            with when(goes_on := goes_on & (reduce(maximum, z) > -reach[2])):
                yield self.triangle(sp.vector([x, y + 1.0]), -1.0, z[[2, 0, 3]]), goes_on
                yield self.triangle(sp.vector([x + 1.0, y]), 1.0, z[[1, 3, 0]]), goes_on

    def triangle(self, node: np.ndarray, side: Value, heights: np.ndarray) -> Triangle:
        """Build a triangle from the heights of its corners."""
        (x, y), (dx, dy) = node * self.table.spacing - self._from_base, self.table.spacing
        corners = np.column_stack([[x, x, x - side * dx], [y, y + side * dy, y], heights])
        rises = sp.vector([heights[2] - heights[0], heights[0] - heights[1]])
        normal = sp.normalised(sp.vector([*(rises / self.table.spacing * side), 1.0]))
        return Triangle(node, side, corners, normal)

    def neighbour_normal(self, triangle: Triangle, k: int) -> np.ndarray:
        """Return the normal of the neighbouring triangle across edge k."""
        step = sp.vector([(1, 1), (-1, 1), (-1, -1)][k]) * triangle.side
        xy = triangle.corners[0, :2] + step * self.table.spacing
        opposite = sp.vector([*xy, self._corner_heights(triangle.node + step)[0]])
        return sp.normalised(sp.cross(opposite - triangle.corners[k], triangle.edge(k)))

    def _cells(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last cell under a box. NaN stays NaN."""
        table = self.table
        first, last = (
            map(nearest_integer, (self._from_base + step) / table.spacing - 0.5)
            for step in (-reach[:2], reach[:2])
        )
        return (
            sp.vector(map(maximum, -self.base, first)),
            sp.vector(map(minimum, table.counts - 1.0 - self.base, last)),
        )

    def _corner_heights(self, cell: np.ndarray) -> np.ndarray:
        table, (column, row) = self.table, cell + self.base
        found = gather(table.cells, row * (table.counts[0] + 1.0) + column, table.last_cell_row)
        return sp.vector(map(self._height, found))

    def _height(self, stored: Value) -> Value:
        return (stored - self._level) * self.table.size[2] - self._from_level

    def _bottom(self) -> Value:
        return -(self.shared[2] + self.table.size[3]) - self.own[2]


def may_touch(triangle: Triangle, solid: Solid, lanes: Value) -> Iterator[Value]:
    """Yield the lanes in which no face of the prism or of the solid's box separates the two."""
    is_near = lanes & (triangle.height(sp.zeros(3)) < solid.extent(triangle.normal) + GAP_PADDING)
    with when(is_near):
        diagonal = triangle.wall(1)
        gaps = [-(diagonal @ triangle.corners[1]) - solid.extent(diagonal)]
        if any(map(is_symbol, solid.halves)):
            for axis, half in zip(solid.mat.T, solid.halves, strict=True):
                highest = reduce(maximum, triangle.corners @ axis * sign(axis[2]))
                gaps.append(-highest - half - solid.rounding)
        with when(is_near := is_near & (reduce(maximum, gaps) < GAP_PADDING)):
            yield is_near
