"""From contact points to constraints."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, PackedList, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol
from zoplan.physics.compiled.collision.detection import Detection, reference_frame, reference_geom
from zoplan.physics.compiled.collision.points import Contact, ContactPoint, axes
from zoplan.physics.compiled.collision.workspace import Workspace
from zoplan.physics.compiled.constraints.jacobians import (
    BodyJacobian,
    Choices,
    CouplingJacobian,
    Jacobian,
    LinkJacobian,
    Rates,
)
from zoplan.physics.compiled.constraints.laws import Cone, Pyramid
from zoplan.physics.compiled.constraints.limits import Constraint, one_sided, with_last_step
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.constraints.softness import Softness, exponent_key, softness
from zoplan.physics.compiled.constraints.surfaces import (
    FRICTION,
    SOFTNESS,
    mixed_friction,
    mixed_solimp,
    mixed_solref,
)
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.smooth.kinematics import Kinematics

T = TypeVar("T")
_FEW = 250
# The scales of the rows, the slope of the cone, and the softness for a unit inverse mass.
_Material = tuple[np.ndarray, Value, Softness]


@dataclass(frozen=True)
class ContactGroup:
    """Like pairs of geoms, their contacts, and at the same positions the constraints of those.

    `to_solve` has the same constraints, in fewer places where lanes can share them.
    """

    pairs: list[Pair]
    contacts: List[Contact]
    constraints: List[Constraint]
    to_solve: List[Constraint]


def contact_constraints(
    kin: Kinematics, velocity: Rates, space: Workspace
) -> tuple[list[ContactGroup], Links | None]:
    """Return all contacts, in groups that the same code can handle, and the links between bodies.

    A simple model has no links. Its few contacts between moving bodies get rows of their own.
    """
    m, groups = kin.m, defaultdict(list)
    exponents_vary = _exponents_vary(m)
    for number, pair in enumerate(m.pairs):
        first, second = _dofs(kin, pair)
        if first != second:
            # Planes go apart from other still geoms, because their constant normal folds away.
            is_plane = m.geom_type[pair.geom1] == mujoco.mjtGeom.mjGEOM_PLANE
            with_world = min(first, second) < 0
            exponent = None if exponents_vary else exponent_key(pair.solimp)
            key = (with_world, with_world and is_plane, pair.condim, exponent)
            groups[key].append(number)
    links = None
    if m.geometry and not all(with_world for with_world, *_ in groups):
        links = Links(m.nv, len({frozenset(_dofs(kin, pair)) for pair in m.pairs}))
    detection = Detection(kin, space)
    found = [
        _group(kin, velocity, links, numbers, contacts)
        for numbers in groups.values()
        for contacts in detection.contacts(numbers)
    ]
    return found, links


def _dofs(kin: Kinematics, pair: Pair) -> tuple[int, int]:
    return kin.dof_of("geom", pair.geom1), kin.dof_of("geom", pair.geom2)


def _bodies(m: Description, pair: Pair) -> tuple[int, int]:
    return m.geom_bodyid[pair.geom1], m.geom_bodyid[pair.geom2]


def _group(
    kin: Kinematics,
    velocity: Rates,
    links: Links | None,
    numbers: list[int],
    contacts: List[Contact],
) -> ContactGroup:
    m, pairs = kin.m, [kin.m.pairs[number] for number in numbers]
    constraints: List[Constraint] = List(contacts.capacity)
    packed: PackedList[Constraint] = PackedList(contacts.capacity)
    has_rows = links is None and min(_dofs(kin, pairs[0])) >= 0
    ends = PairKinds(pairs, lambda pair: _dofs(kin, pair))
    origins = [_origin_step(kin, pair) for pair in ends.examples]
    bodies = PairKinds(pairs, lambda pair: _bodies(m, pair))
    mobilities = [m.body_invweight0[list(_bodies(m, p)), 0].sum() for p in bodies.examples]
    with contacts.each() as (_, contact):
        scales, slope, soft = _material(m, pairs, contact.pair)
        wrenches = _unit_wrenches(contact.touch)[: len(scales)] * scales[:, None]
        of, pos = functools.partial(ends.of, pair=contact.pair), contact.touch.pos
        dofs = [_dofs(kin, pair) for pair in ends.examples]
        jacobian: Jacobian
        if has_rows:
            jacobian = _coupling_jacobian(kin, dofs, of, wrenches, pos, of(origins))
        else:
            jacobian = _spatial_jacobian(kin, links, dofs, of, wrenches, pos, of(origins))
        soft = replace(soft, mobility=soft.mobility * bodies.of(mobilities, contact.pair))
        distance = contact.touch.distance - pick([p.margin - p.idle for p in pairs], contact.pair)
        law = functools.partial(Cone, slope=slope) if _is_elliptic(m, pairs[0]) else Pyramid
        constraint = one_sided(jacobian, distance, soft, velocity, law)
        if isinstance(jacobian, LinkJacobian):
            constraint = with_last_step(constraint, distance, soft, velocity, m.timestep)
        constraints.append(constraint)
        if has_rows:  # the samples touch themselves in different places
            packed.pack(constraint, distance < 0.0, replace(constraint, law=law(0.0)))
    return ContactGroup(pairs, contacts, constraints, packed if has_rows else constraints)


class PairKinds:
    """Pairs sorted by a trait, so that what follows from it is traced once for each kind."""

    def __init__(self, pairs: list[Pair], trait: Callable[[Pair], Hashable]) -> None:
        known: dict[Hashable, tuple[int, Pair]] = {}
        self.numbers = [known.setdefault(trait(pair), (len(known), pair))[0] for pair in pairs]
        self.examples = [pair for _, pair in known.values()]

    def of(self, options: list[T], pair: Value) -> T:
        """Return the option for the kind of a pair."""
        if len(self.numbers) <= _FEW:  # one look-up takes less time, but more of it to trace
            return pick([options[number] for number in self.numbers], pair)
        return pick(options, pick(self.numbers, pair))


def _unit_wrenches(touch: ContactPoint) -> np.ndarray:
    """Return unit forces along the contact's axes and unit torques about them, on geom two."""
    frame = axes(touch)
    forces = [sp.spatial(sp.zeros(3), axis) for axis in frame]
    return np.array([*forces, *(sp.spatial(axis, sp.zeros(3)) for axis in frame)])


def _is_elliptic(m: Description, pair: Pair) -> bool:
    return pair.condim > 1 and m.cone == mujoco.mjtCone.mjCONE_ELLIPTIC


def _material(m: Description, pairs: list[Pair], pair: Value) -> _Material:
    """Return the material of the pair that has the position `pair` in `pairs`."""
    surfaces = PairKinds(pairs, lambda each: (each.friction, each.solref, each.solimp))
    examples = surfaces.examples
    softs = [softness(m, each.solref, each.solimp, 1.0) for each in examples]
    if not m.varies(*FRICTION, *SOFTNESS):
        frictions = (sp.vector(each.friction) for each in examples)
        materials = map(functools.partial(_with_friction, m, pairs[0]), frictions, softs)
        return surfaces.of(list(materials), pair)
    if m.varies(*SOFTNESS):
        solimp = mixed_solimp(m, pairs, pair)
        if not _exponents_vary(m):
            solimp[4] = pairs[0].solimp[4]  # the pairs of a group share it
        soft = softness(m, mixed_solref(m, pairs, pair), solimp, 1.0)
    else:
        soft = surfaces.of(softs, pair)
    return _with_friction(m, pairs[0], mixed_friction(m, pairs, pair), soft)


def _with_friction(m: Description, like: Pair, friction: np.ndarray, soft: Softness) -> _Material:
    impratio = max(sp.TINY, m.impratio)
    if like.condim > 1 and not _is_elliptic(m, like):
        friction_squared = friction[0] * friction[0]
        soft = replace(soft, mobility=(1 + friction_squared) * 2 * friction_squared / impratio)
    scales = sp.vector([1.0, *friction[: like.condim - 1]])
    return scales, friction[0] / impratio**0.5, soft


def _exponents_vary(m: Description) -> bool:
    return any(map(is_symbol, [*m.geom_solimp[:, 4], *m.pair_solimp[:, 4]]))


def _origin_step(kin: Kinematics, pair: Pair) -> np.ndarray:
    """Return the way to the reference frame's origin from the other body's, if that moves too."""
    m = kin.m
    if min(_dofs(kin, pair)) < 0:
        return sp.zeros(3)
    other = pair.geom1 + pair.geom2 - reference_geom(m, pair)
    return reference_frame(kin, pair).origin_from(kin.bodies[m.body_carrier[m.geom_bodyid[other]]])


def _spatial_jacobian(
    kin: Kinematics,
    links: Links | None,
    dofs: list[tuple[int, int]],
    of: Callable[[list[Any]], Any],
    wrenches: np.ndarray,
    pos: np.ndarray,
    origin_step: np.ndarray,
) -> BodyJacobian | LinkJacobian:
    uppers, lowers = [max(ends) for ends in dofs], [min(ends) for ends in dofs]
    sign = of([1.0 if second > first else -1.0 for first, second in dofs])
    pivot, upper = of([kin.pivots[dof] for dof in uppers]), of(uppers)
    jacobian = BodyJacobian(Choices(frozenset(uppers)), upper, sign * wrenches, pos - pivot)
    if links is None:
        return jacobian
    if lowers[0] < 0:
        links.slot(upper, -1, sp.zeros(3))
        return jacobian
    lower = of(lowers)
    step = pivot - of([kin.pivots[dof] for dof in lowers]) + origin_step
    link = links.slot(upper, lower, step)
    links.rows.set(links.rows.get() + len(wrenches))
    return LinkJacobian(jacobian, Choices(frozenset(lowers)), lower, step, link)


def _coupling_jacobian(
    kin: Kinematics,
    dofs: list[tuple[int, int]],
    of: Callable[[list[Any]], Any],
    wrenches: np.ndarray,
    pos: np.ndarray,
    origin_step: np.ndarray,
) -> CouplingJacobian:
    chains = [[kin.m.chain(dof) for dof in ends] for ends in dofs]
    columns = []
    for dof, axis in enumerate(kin.axes):
        # The joints above both geoms move them together, and drop out.
        signs = [float(dof in second) - float(dof in first) for first, second in chains]
        # The lower body's pivots are measured from its own origin.
        is_lower = [float(dof in min(both, key=max)) for both in chains]
        motion = sp.motion_at(axis, pos + origin_step * of(is_lower) - kin.pivots[dof])
        columns.append(wrenches @ motion * of(signs))
    return CouplingJacobian(np.array(columns).T)
