"""Collision detection: loops over like pairs of geoms, which list the contacts of any lane."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, when
from zoplan.physics.compiled.collision.hulls import plane_hull
from zoplan.physics.compiled.collision.narrowphase import (
    COLLIDERS,
    Collider,
    bounding_radius,
    most_contacts,
)
from zoplan.physics.compiled.collision.points import ContactPoint, Shape
from zoplan.physics.compiled.collision.solids import capsule_solid, cylinder_surface
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import PLANE_MESH, Pair
from zoplan.physics.compiled.smooth.kinematics import Kinematics

_PLANE = mujoco.mjtGeom.mjGEOM_PLANE
_CAPSULE_CYLINDER = (mujoco.mjtGeom.mjGEOM_CAPSULE.value, mujoco.mjtGeom.mjGEOM_CYLINDER.value)


@dataclass(frozen=True)
class Contact:
    """A touch of pair number `pair`, seen from the origin of that pair's `reference_geom`."""

    pair: Value
    touch: ContactPoint


def reference_geom(kin: Kinematics, pair: Pair) -> int:
    """The second geom, unless only the first one moves."""
    return pair.geom2 if kin.dof_of("geom", pair.geom2) >= 0 else pair.geom1


def find_contacts(m: Description, kin: Kinematics, pairs: list[Pair]) -> List[Contact]:
    """The contacts among `pairs` that are within their margin in at least one lane."""
    contacts: List[Contact] = List(sum(most_contacts(m.geom_type[p.geom2]) for p in pairs))
    by_types = defaultdict(list)
    for number, pair in enumerate(pairs):
        types = (m.geom_type[pair.geom1], m.geom_type[pair.geom2])
        by_types[types, m.geom_dataid[pair.geom2] if types == PLANE_MESH else -1].append(number)
    for (types, mesh), numbers in by_types.items():
        collider = _collider(m, types, mesh)
        like = [pairs[number] for number in numbers]
        shapes = [(_shape(m, kin, p, p.geom1), _shape(m, kin, p, p.geom2)) for p in like]
        with loop(len(like)) as i:
            first, second = pick(shapes, i)
            margin, gap = pick([pair.margin for pair in like], i), second.pos - first.pos
            # A plane's own test is as cheap as a bounding sphere's.
            is_near = types[0] == _PLANE or gap @ gap < pick([_reach(m, p) ** 2 for p in like], i)
            with when(is_near):
                for group in collider(first, second, margin):
                    with when(group.condition):
                        for touch in group.touches:
                            with when(touch.distance < margin):
                                contacts.append(Contact(pick(numbers, i), touch))
    return contacts


def _collider(m: Description, types: tuple[int, int], mesh: int) -> Collider:
    if mesh >= 0:
        return partial(plane_hull, m.hull(mesh))
    if types == _CAPSULE_CYLINDER and m.enabled("MULTICCD"):
        return partial(capsule_solid, cylinder_surface, lies_flat=True)
    return COLLIDERS[types]


def _reach(m: Description, pair: Pair) -> float:
    geoms = (pair.geom1, pair.geom2)
    return pair.margin + sum(bounding_radius(m.geom_type[g], m.geom_size[g]) for g in geoms)


def _shape(m: Description, kin: Kinematics, pair: Pair, geom: int) -> Shape:
    frame, reference = kin.frame("geom", geom), kin.frame("geom", reference_geom(kin, pair))
    pos: np.ndarray = frame.pos_from(reference)
    if m.geom_type[geom] == _PLANE and not frame.turns:
        # A plane's own position may be far away: use its nearest point, found in float64.
        normal = frame.mat[:, 2]
        height = normal @ (frame.anchor - reference.anchor)
        pos = normal * (height + normal @ (frame.shift - reference.shift))
    return Shape(pos, frame.mat, sp.vector(m.geom_size[geom]))
