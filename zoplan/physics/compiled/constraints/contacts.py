"""From contact points to constraints."""

import functools
from collections import defaultdict
from dataclasses import dataclass, replace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, PackedList, pick
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.collision.detection import Contact, find_contacts, reference_geom
from zoplan.physics.compiled.collision.points import ContactPoint
from zoplan.physics.compiled.constraints.jacobians import (
    BodyJacobian,
    Choices,
    CouplingJacobian,
    Jacobian,
    Rates,
)
from zoplan.physics.compiled.constraints.laws import Cone, Pyramid
from zoplan.physics.compiled.constraints.limits import Constraint, one_sided
from zoplan.physics.compiled.constraints.softness import Softness, exponent_of, softness
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.smooth.kinematics import Kinematics


@dataclass(frozen=True)
class ContactGroup:
    """Like pairs of geoms, their contacts, and at the same positions the constraints of those.

    `to_solve` has the same constraints, in fewer places where lanes can share them.
    """

    pairs: list[Pair]
    contacts: List[Contact]
    constraints: List[Constraint]
    to_solve: List[Constraint]


def contact_constraints(m: Description, kin: Kinematics, velocity: Rates) -> list[ContactGroup]:
    """All contacts, in groups that the same code can handle."""
    groups = defaultdict(list)
    for pair in m.pairs:
        first, second = _dofs(kin, pair)
        if first != second:
            # Planes go apart from other still geoms, because their constant normal folds away.
            is_plane = m.geom_type[pair.geom1] == mujoco.mjtGeom.mjGEOM_PLANE
            with_world = min(first, second) < 0
            key = (with_world, with_world and is_plane, pair.condim, exponent_of(pair.solimp))
            groups[key].append(pair)
    return [_group(m, kin, velocity, pairs) for pairs in groups.values()]


def _dofs(kin: Kinematics, pair: Pair) -> tuple[int, int]:
    return kin.dof_of("geom", pair.geom1), kin.dof_of("geom", pair.geom2)


def _group(m: Description, kin: Kinematics, velocity: Rates, pairs: list[Pair]) -> ContactGroup:
    contacts = find_contacts(m, kin, pairs)
    constraints: List[Constraint] = List(contacts.capacity)
    packed: PackedList[Constraint] = PackedList(contacts.capacity)
    with_world = min(_dofs(kin, pairs[0])) < 0
    origins = [_first_origin(kin, pair) for pair in pairs]
    with contacts.each() as (_, contact):
        scales = pick([sp.vector([1.0, *p.friction[: p.condim - 1]]) for p in pairs], contact.pair)
        wrenches = _unit_wrenches(contact.touch)[: len(scales)] * scales[:, None]
        pos = contact.touch.pos
        jacobian: Jacobian
        if with_world:
            jacobian = _world_jacobian(kin, pairs, contact.pair, wrenches, pos)
        else:
            origin = pick(origins, contact.pair)
            jacobian = _coupling_jacobian(kin, pairs, contact.pair, wrenches, pos, origin)
        distance = contact.touch.distance - pick([pair.margin for pair in pairs], contact.pair)
        soft = pick([_softness(m, pair) for pair in pairs], contact.pair)
        slope = pick(
            [pair.friction[0] / max(sp.TINY, m.impratio) ** 0.5 for pair in pairs], contact.pair
        )
        law = functools.partial(Cone, slope=slope) if _is_elliptic(m, pairs[0]) else Pyramid
        constraints.append(constraint := one_sided(jacobian, distance, soft, velocity, law))
        if not with_world:  # the samples touch themselves in different places
            packed.pack(constraint, distance < 0.0, replace(constraint, law=law(0.0)))
    return ContactGroup(pairs, contacts, constraints, constraints if with_world else packed)


def _unit_wrenches(touch: ContactPoint) -> np.ndarray:
    """On the second geom, about the contact: a unit force along each axis, then a unit torque."""
    axes = (touch.normal, touch.tangent, sp.cross(touch.normal, touch.tangent))
    forces = [sp.spatial(sp.zeros(3), axis) for axis in axes]
    return np.array([*forces, *(sp.spatial(axis, sp.zeros(3)) for axis in axes)])


def _is_elliptic(m: Description, pair: Pair) -> bool:
    return pair.condim > 1 and m.cone == mujoco.mjtCone.mjCONE_ELLIPTIC


def _softness(m: Description, pair: Pair) -> Softness:
    mobility = m.body_invweight0[m.geom_bodyid[[pair.geom1, pair.geom2]], 0].sum()
    if pair.condim > 1 and not _is_elliptic(m, pair):
        friction_squared = pair.friction[0] * pair.friction[0]
        mobility *= (1 + friction_squared) * 2 * friction_squared / max(sp.TINY, m.impratio)
    return softness(m, pair.solref, pair.solimp, mobility)


def _world_jacobian(
    kin: Kinematics, pairs: list[Pair], pair: Value, wrenches: np.ndarray, pos: np.ndarray
) -> BodyJacobian:
    dofs = [max(_dofs(kin, p)) for p in pairs]
    sign = pick([1.0 if reference_geom(kin, p) == p.geom2 else -1.0 for p in pairs], pair)
    arm = pos - pick([kin.pivots[dof] for dof in dofs], pair)
    about_pivot = np.array([sp.wrench_before(wrench, arm) for wrench in sign * wrenches])
    return BodyJacobian(Choices(frozenset(dofs)), pick(dofs, pair), about_pivot)


def _first_origin(kin: Kinematics, pair: Pair) -> np.ndarray:
    return kin.frame("geom", pair.geom1).origin_from(kin.frame("geom", pair.geom2))


def _coupling_jacobian(
    kin: Kinematics,
    pairs: list[Pair],
    pair: Value,
    wrenches: np.ndarray,
    pos: np.ndarray,
    first_origin: np.ndarray,
) -> CouplingJacobian:
    chains = [[kin.m.chain(dof) for dof in _dofs(kin, p)] for p in pairs]
    columns = []
    for dof, axis in enumerate(kin.axes):
        # The joints above both geoms move them together, and drop out.
        signs = [float(dof in second) - float(dof in first) for first, second in chains]
        # The first geom's pivots are measured from that geom's origin.
        origin = first_origin * pick([min(0.0, sign) for sign in signs], pair)
        motion = sp.motion_at(axis, pos + origin - kin.pivots[dof])
        columns.append(wrenches @ motion * pick(signs, pair))
    return CouplingJacobian(np.array(columns).T)
