"""What noslip and the sensors know of a listed contact, whatever the form of its Jacobian."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.collision.detection import reference_frame, reference_geom
from zoplan.physics.compiled.collision.points import Contact
from zoplan.physics.compiled.constraints.contacts import ContactGroup, PairKinds
from zoplan.physics.compiled.constraints.surfaces import FRICTION, mixed_friction
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.smooth.kinematics import Frame, Kinematics

T = TypeVar("T")


def of_pair(
    group: ContactGroup,
    contact: Contact,
    value: Callable[[Pair], T],
    trait: Callable[[Pair], Hashable],
) -> T:
    """Return the `value` for the contact's pair. Pairs that share a `trait` share its trace."""
    kinds = PairKinds(group.pairs, trait)
    return kinds.of(list(map(value, kinds.examples)), contact.pair)


def row_scales(m: Description, group: ContactGroup, contact: Contact) -> np.ndarray:
    """Return the force or torque that a unit along each of the constraint's rows is, [condim]."""
    if m.varies(*FRICTION):
        friction = mixed_friction(m, group.pairs, contact.pair)
        return sp.vector([1, *friction[: group.pairs[0].condim - 1]])
    return of_pair(
        group, contact, lambda p: sp.vector([1, *p.friction[: p.condim - 1]]), lambda p: p.friction
    )


def seen_from(kin: Kinematics, group: ContactGroup, contact: Contact, frame: Frame) -> np.ndarray:
    """Return the way from a frame's position to the contact, in world axes."""
    return contact.touch.pos - of_pair(
        group,
        contact,
        lambda pair: frame.pos_from(reference_frame(kin, pair)),
        lambda pair: kin.dof_of("geom", reference_geom(kin.m, pair)),
    )


def ends(kin: Kinematics, group: ContactGroup, contact: Contact) -> list[tuple[Value, np.ndarray]]:
    """Return each geom's last degree of freedom or -1, and the contact seen from that pivot."""
    m = kin.m

    def dofs(pair: Pair) -> tuple[int, ...]:
        return kin.dof_of("geom", pair.geom1), kin.dof_of("geom", pair.geom2)

    def pivot(pair: Pair, geom: int) -> np.ndarray:
        if kin.dof_of("geom", geom) < 0:
            return sp.zeros(3)
        carrier = kin.bodies[m.body_carrier[m.geom_bodyid[geom]]]
        return carrier.pivot + carrier.origin_from(reference_frame(kin, pair))

    pivots = of_pair(group, contact, lambda p: (pivot(p, p.geom1), pivot(p, p.geom2)), dofs)
    both = zip(of_pair(group, contact, dofs, dofs), pivots, strict=True)
    return [(dof, contact.touch.pos - point) for dof, point in both]


def pair_ranks(m: Description, groups: list[ContactGroup]) -> list[list[int]]:
    """Return where the contacts of each group's pairs come in MuJoCo's list."""
    bodies = m.geom_bodyid.tolist()

    def key(pair: Pair) -> tuple[int, ...]:
        low, high = sorted((pair.geom1, pair.geom2))
        geoms = (pair.geom1, pair.geom2) if m.enabled("MIDPHASE") else (low, high)
        return bodies[low], bodies[high], pair.listed < 0, pair.listed, *geoms

    keys = [[key(pair) for pair in group.pairs] for group in groups]
    ranks = {key: rank for rank, key in enumerate(sorted(key for own in keys for key in own))}
    return [[ranks[key] for key in own] for own in keys]
