"""Height fields."""

from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace

from zoplan.physics.compiled.codegen.symbols import when
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING
from zoplan.physics.compiled.collision.mujoco_colliders import Query, mujoco_contacts
from zoplan.physics.compiled.collision.points import ContactPoints
from zoplan.physics.compiled.collision.separation import bounds_gap
from zoplan.physics.compiled.collision.workspace import Placed


def terrain_contacts(
    kind: int, field: Placed, geom: Placed, query: Query, margins: SimpleNamespace
) -> Iterator[ContactPoints]:
    """Of a height field and a geom of type `kind`, seen from the origin of that geom."""
    is_near = bounds_gap(*query.shapes, field.own, geom.own) < margins.margin + GAP_PADDING
    with when(is_near):
        yield from mujoco_contacts(replace(query, lanes=is_near), margins.detection)
