"""Height fields, which MuJoCo cuts into prisms, two to a cell.

A geom that is above the surrounding ground costs only two look-ups. Otherwise spheres, capsules and
boxes get their contacts prism by prism in vector code. MuJoCo's own collider handles other geoms
that may touch a prism, and the lanes that the vector code does not cover.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    nearest_integer,
    select,
    when,
)
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.convex.pairs import hull_extent
from zoplan.physics.compiled.collision.mujoco_colliders import Query, mujoco_contacts
from zoplan.physics.compiled.collision.points import (
    FAR,
    ContactPoint,
    ContactPoints,
    Shape,
    default_tangent,
)
from zoplan.physics.compiled.collision.separation import primitive_extent
from zoplan.physics.compiled.collision.terrain_grid import MOST_CELLS, Grid, Solid, may_touch
from zoplan.physics.compiled.collision.terrain_points import (
    BOX,
    CAPSULE,
    SPHERE,
    Near,
    Points,
    collide,
    packed,
)
from zoplan.physics.compiled.collision.workspace import Placed
from zoplan.physics.compiled.model.margins import HAIR

# The geoms that have vector code, and the axes along which each has straight sides.
_STRAIGHT = {SPHERE: (0, 0, 0), CAPSULE: (0, 0, 1), BOX: (1, 1, 1)}
_PLANES = 3
_MESH = mujoco.mjtGeom.mjGEOM_MESH.value


def terrain_contacts(
    kind: int, field: Placed, geom: Placed, query: Query, margins: SimpleNamespace
) -> Iterator[ContactPoints]:
    """Yield the contacts of a height field and a geom of type `kind`.

    The k-th contact is each lane's own k-th.
    """
    own, margin = geom.own, margins.detection
    centre = sp.zeros(3) if kind in _STRAIGHT else own.centre
    halves = own.halves * sp.vector(_STRAIGHT.get(kind, (1, 1, 1)))
    rounding = own.rounding
    if query.has_own_sizes and kind in _STRAIGHT:  # the record only bounds such a geom
        halves = own.size[[0, 1, 2 if kind == BOX else 1]] * sp.vector(_STRAIGHT[kind])
        rounding = 0.0 if kind == BOX else own.size[0]
    solid = Solid(field.mat.T @ geom.mat, halves, rounding + margin)
    grid = Grid(field, geom, centre)
    reach = abs(solid.mat) @ halves + (solid.rounding + GAP_PADDING)
    with when(is_low := grid.is_low(reach)):
        points, is_small = Points(), grid.cell_count(reach) <= float(MOST_CELLS)
        points.doubt(is_low & invert(is_small))
        near = (
            (triangle, lanes)
            for triangle, has_one in grid.triangles(reach, is_low & is_small)
            for lanes in may_touch(triangle, solid, has_one & invert(points.in_doubt()))
        )
        if kind in _STRAIGHT:
            is_covered = grid.is_inland(reach) & (grid.table.is_plain > 0.5)
            if kind == BOX:  # separating axes do not give the distance of two that are apart
                is_covered = is_covered & (margin < 2 * HAIR)
            collide(kind, grid, solid, packed(grid, near, is_covered, points), margin, points)
        else:
            _doubt_what_dips((field.own, own), kind == _MESH, solid, near, points)
        with when(in_doubt := points.in_doubt()):
            _ask_mujoco(grid, solid, centre, replace(query, lanes=in_doubt), margin, points)
        origin = query.shapes[1].pos + geom.mat @ centre
        with loop(points.length.get()) as k:
            (distance,), pos, normal = np.split(points.rows[k], [1, 4])
            pos, normal = origin + field.mat @ pos, field.mat @ normal
            touch = ContactPoint(distance, pos, normal, default_tangent(normal))
            yield ContactPoints(True, [touch])


def _doubt_what_dips(
    records: tuple[SimpleNamespace, SimpleNamespace],
    is_mesh: bool,
    solid: Solid,
    near: Near,
    points: Points,
) -> None:
    """Leave to MuJoCo the lanes in which no trial plane separates the geom from a prism.

    The trial planes turn from the triangle's own plane to a horizontal one.
    """
    own = records[1]
    for triangle, lanes in near:
        is_open, normal = Variable(select(lanes, 1.0, 0.0)), Variable(triangle.normal)
        step = (sp.vector([0, 0, 1]) - triangle.normal) / (_PLANES - 1)
        with loop(_PLANES):
            leave_if(invert(any_lane(is_open.get() > 0.0)))
            up = sp.normalised(normal.get())
            normal.set(normal.get() + step)
            ground = reduce(maximum, triangle.corners @ up) + (solid.rounding + GAP_PADDING)
            down = -up @ solid.mat
            height = down @ own.centre - ground
            is_open.set(select(height < primitive_extent(own, down), is_open.get(), 0.0))
            if is_mesh:
                with when(is_unsure := is_open.get() > 0.0):
                    is_clear = height >= hull_extent(records, down, is_unsure)
                    is_open.set(select(is_clear, 0.0, is_open.get()))
        points.doubt(is_open.get() > 0.0)


def _ask_mujoco(
    grid: Grid, solid: Solid, centre: np.ndarray, query: Query, margin: Value, points: Points
) -> None:
    """Replace the points of the query's lanes with those of MuJoCo's own collider.

    The field is put at whole coordinates, which float32 holds exactly however large the field is.
    """
    whole = sp.vector(map(nearest_integer, grid.shared))
    middle = (grid.shared - whole) + grid.own
    field = Shape(-whole, sp.snap(np.eye(3)), sp.zeros(3))
    geom = Shape(middle - solid.mat @ centre, solid.mat, query.shapes[1].size)
    points.clear(query.lanes)
    for found in mujoco_contacts(replace(query, shapes=(field, geom)), margin, is_field=True):
        (touch,) = found.touches
        point = sp.vector([touch.distance, *(touch.pos - middle), *touch.normal])
        points.add(point, touch.distance < FAR)
