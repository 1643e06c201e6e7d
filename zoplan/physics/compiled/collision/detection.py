"""Collision detection: lists the contacts that any lane of a block has.

A model with few pairs, all in closed form, tests each of them in every step. Its loops over like
pairs read poses that were computed with the model's zeros folded away. Any other model has a broad
phase, and places a geom only when it is needed.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from types import SimpleNamespace

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, loop, when
from zoplan.physics.compiled.collision.broad_phase import GAP_PADDING, check_near_pairs
from zoplan.physics.compiled.collision.convex.pairs import (
    convex_convex,
    plane_convex,
    rounded_convex,
)
from zoplan.physics.compiled.collision.mujoco_colliders import Query
from zoplan.physics.compiled.collision.narrowphase import (
    bounding_radius,
    collider_of,
    most_contacts,
)
from zoplan.physics.compiled.collision.points import (
    Contact,
    ContactPoints,
    Shape,
    only_if,
    plane_of_motion,
    within_plane,
)
from zoplan.physics.compiled.collision.separation import bounds_gap
from zoplan.physics.compiled.collision.terrain import terrain_contacts
from zoplan.physics.compiled.collision.workspace import MAX_CONTACTS, Placed, Poses, Workspace
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.margins import HAIR
from zoplan.physics.compiled.model.pairs import Pair, is_terrain, may_sink
from zoplan.physics.compiled.smooth.kinematics import Frame, Kinematics

_ROUND = {mujoco.mjtGeom.mjGEOM_SPHERE.value, mujoco.mjtGeom.mjGEOM_CAPSULE.value}
_PLANE, _HFIELD = mujoco.mjtGeom.mjGEOM_PLANE.value, mujoco.mjtGeom.mjGEOM_HFIELD.value
_CAPSULE = mujoco.mjtGeom.mjGEOM_CAPSULE.value
# The contacts of one of several like pairs, from its position among them and its margins.
_Test = Callable[[Value, SimpleNamespace], Iterator[ContactPoints]]


def reference_geom(m: Description, pair: Pair) -> int:
    """Return the geom whose body comes later among those that move."""
    first, second = (m.body_dof[m.geom_bodyid[geom]] for geom in (pair.geom1, pair.geom2))
    return pair.geom1 if first > second else pair.geom2


def reference_frame(kin: Kinematics, pair: Pair) -> Frame:
    """Return the frame from whose origin the contacts of the pair are seen."""
    return kin.bodies[kin.m.body_carrier[kin.m.geom_bodyid[reference_geom(kin.m, pair)]]]


class Detection:
    """At one configuration."""

    def __init__(self, kin: Kinematics, space: Workspace) -> None:
        self._m, self._kin, self._space = kin.m, kin, space
        self._frame = functools.cache(functools.partial(kin.frame, "geom"))
        if kin.m.geometry:
            self._poses = Poses(kin.m.geometry.frames, kin, space)
        if kin.m.geometry and kin.m.has_solid_pairs:
            solids = [i for i, pair in enumerate(kin.m.pairs) if self._is_solid(pair)]
            self._found = self._new_list(solids)
            check_near_pairs(kin.m, self._poses, space, self._check)

    def contacts(self, numbers: list[int]) -> list[List[Contact]]:
        """Find the contacts of some pairs. A contact's `pair` is a position in `numbers`.

        A planar model may get a second list, for the rare contacts whose normal leaves its plane.
        In the first list they would make every contact three-dimensional, and a third slower.
        """
        m, contacts, by_types = self._m, self._new_list(numbers), defaultdict(list)
        others = self._new_list(numbers)
        places = [-1] * len(m.pairs)
        for place, number in enumerate(numbers):
            if m.geometry and self._is_solid(m.pairs[number]):
                places[number] = place
            else:
                by_types[self._types(m.pairs[number])].append(place)
        for types, like in by_types.items():
            pairs = [m.pairs[numbers[k]] for k in like]
            test = self._on_terrain(types, pairs) if m.geometry else self._direct(types, pairs)
            with loop(len(like)) as i:
                margins = self._space.margin(pick([numbers[k] for k in like], i))
                if not m.geometry:  # a constant is quicker than the table
                    margins.margin = pick([pair.margin + HAIR for pair in pairs], i)
                pair = pick(like, i)
                found = test(i, margins)
                if not m.geometry and _ROUND.issuperset(types):
                    found = self._planar(found, pick(self._shapes(pairs), i), pair, margins, others)
                self._report(contacts, pair, found, margins.margin)
        if max(places) >= 0:
            with self._found.each() as (_, contact):
                place = pick(places, contact.pair)
                with when(place >= 0):
                    touches = contact.touch.distance < self._space.margin(contact.pair).margin
                    self._space.add(contacts, Contact(place, contact.touch), touches)
        lists = [contacts, others] if hasattr(others, "example") else [contacts]
        for each in lists:
            self._restore_first_margins(each, numbers)
        return lists

    def _planar(
        self,
        found: Iterable[ContactPoints],
        shapes: tuple[Shape, Shape],
        pair: Value,
        margins: SimpleNamespace,
        others: List[Contact],
    ) -> Iterator[ContactPoints]:
        """Yield the contacts within the plane of two round geoms. Add the rest to `others`."""
        across = plane_of_motion(*shapes)
        for group in found:
            (touch,) = group.touches
            if across is None or is_zero(touch.normal[across]):
                yield group
                continue
            with when(touches := touch.distance < margins.margin):
                leaves = touches & (abs(touch.normal[across]) >= 0.5)
                self._space.add(others, Contact(pair, only_if(leaves, touch)), leaves)
                yield ContactPoints(True, [within_plane(touch, shapes[0], across)])

    def _restore_first_margins(self, contacts: List[Contact], numbers: list[int]) -> None:
        """Correct the contacts' distances in the first step, which has margins of its own.

        Constraints subtract a pair's usual margin, so the difference goes into the distance.
        """
        with when(self._space.is_first_step.get() > 0), contacts.each() as (position, contact):
            usual = pick([self._m.pairs[number].margin for number in numbers], contact.pair)
            hair = self._space.margin(pick(numbers, contact.pair)).margin - usual
            touch = replace(contact.touch, distance=contact.touch.distance - hair)
            contacts[position] = Contact(contact.pair, touch)

    def _types(self, pair: Pair) -> tuple[int, int]:
        return int(self._m.geom_type[pair.geom1]), int(self._m.geom_type[pair.geom2])

    def _is_solid(self, pair: Pair) -> bool:
        return not is_terrain(self._m.geom_type[pair.geom1])

    def _new_list(self, numbers: list[int]) -> List[Contact]:
        most = sum(most_contacts(self._m, self._types(self._m.pairs[i])) for i in numbers)
        return List(min(most, MAX_CONTACTS))

    def _report(
        self, contacts: List[Contact], pair: Value, found: Iterable[ContactPoints], margin: Value
    ) -> None:
        for group in found:
            with when(group.condition):
                for touch in group.touches:
                    self._space.add(contacts, Contact(pair, touch), touch.distance < margin)

    def _direct(self, types: tuple[int, int], pairs: list[Pair]) -> _Test:
        m, shapes = self._m, self._shapes(pairs)
        reaches = [_squared_reach(m, pair) for pair in pairs]

        def test(i: Value, margins: SimpleNamespace) -> Iterator[ContactPoints]:
            (first, second), collider = pick(shapes, i), collider_of(m, types)
            assert collider is not None
            gap = second.pos - first.pos
            # A plane's own test is as cheap as a bounding sphere's.
            with when(types[0] == _PLANE or gap @ gap < pick(reaches, i)):
                if may_sink(*types):
                    geoms = pick([(pair.geom1, pair.geom2) for pair in pairs], i)
                    query = self._query(geoms, types, (first, second))
                    yield from rounded_convex(collider, True, query, margins, Variable(0.0))
                else:
                    yield from collider(first, second, margins.margin)

        return test

    def _shapes(self, pairs: list[Pair]) -> list[tuple[Shape, Shape]]:
        return [(self._shape(pair, pair.geom1), self._shape(pair, pair.geom2)) for pair in pairs]

    def _shape(self, pair: Pair, geom: int) -> Shape:
        frame, reference = self._frame(geom), reference_frame(self._kin, pair)
        pos: np.ndarray = frame.pos_from(reference)
        if self._m.geom_type[geom] == _PLANE and not frame.turns:
            pos = _nearest_on_plane(frame.mat[:, 2], frame, reference)
        return Shape(pos, frame.mat, sp.vector(self._m.geom_size[geom]))

    def _placed(self, pairs: list[Pair], i: Value) -> tuple[Query, Placed, Placed]:
        """Return one of the pairs for all lanes, together with its placed geoms."""
        geoms = pick([(pair.geom1, pair.geom2) for pair in pairs], i)
        first, second = map(self._poses.geom, geoms)
        reference = self._poses.geom(pick([reference_geom(self._m, pair) for pair in pairs], i))
        shapes = (first.shape_from(reference), second.shape_from(reference))
        return self._query(geoms, (first.own.type, second.own.type), shapes), first, second

    def _query(
        self, geoms: tuple[Value, Value], types: tuple[Value, Value], shapes: tuple[Shape, Shape]
    ) -> Query:
        return Query(geoms, types, shapes, True, self._space.failed, self._space.has_own_sizes)

    def _on_terrain(self, types: tuple[int, int], pairs: list[Pair]) -> _Test:
        def on_field(i: Value, margins: SimpleNamespace) -> Iterator[ContactPoints]:
            query, field, geom = self._placed(pairs, i)
            return terrain_contacts(types[1], field, geom, query, margins)

        def on_plane(i: Value, margins: SimpleNamespace) -> Iterator[ContactPoints]:
            query, ground, geom = self._placed(pairs, i)
            plane, solid = pick(planes, i), query.shapes[1]
            height = plane.axis @ (solid.pos - plane.pos)
            is_low = height < geom.own.radius + margins.margin + GAP_PADDING
            with when(is_low):
                if collider := collider_of(self._m, types):
                    yield from collider(plane, solid, margins.margin)
                else:
                    query = replace(query, shapes=(plane, solid), lanes=is_low)
                    yield from plane_convex(query, (ground.own, geom.own), margins)

        if types[0] == _HFIELD:
            return on_field
        planes = [self._shape(pair, pair.geom1) for pair in pairs]
        return on_plane

    def _check(self, number: Value, lanes: Value) -> Value:
        """Run the narrow phase for any pair of solids, in the form that the broad phase calls."""
        m, space = self._m, self._space
        # All pairs without vector code take the same way.
        ways = [types if collider_of(m, types) else None for types in map(self._types, m.pairs)]
        kinds = list(dict.fromkeys(itertools.compress(ways, map(self._is_solid, m.pairs))))
        kind = pick([kinds.index(way) if way in kinds else 0 for way in ways], number)
        query, first, second = self._placed(m.pairs, number)
        margins, records = space.margin(number), (first.own, second.own)
        gap = Variable(bounds_gap(*query.shapes, *records))
        query = replace(query, lanes=lanes & (gap.get() < margins.margin + GAP_PADDING))

        def points(types: tuple[int, int] | None) -> Iterator[ContactPoints]:
            if types is None or (collider := collider_of(m, types)) is None:
                parting = Variable(space.partings[number])
                yield from convex_convex(query, records, margins, parting, gap)
                space.partings[number] = parting.get()
            elif types[0] > _CAPSULE:
                yield from collider(*query.shapes, margins.margin)
            else:
                yield from rounded_convex(collider, may_sink(*types), query, margins, gap)

        with when(query.lanes):
            for k, types in enumerate(kinds):
                with when((kind >= k) & (kind <= k)):
                    self._report(self._found, number, points(types), margins.margin)
        return gap.get() - margins.margin


def _squared_reach(m: Description, pair: Pair) -> Value:
    radii = (bounding_radius(m.geom_type[g], m.geom_size[g]) for g in (pair.geom1, pair.geom2))
    reach = sum(radii) + pair.margin + GAP_PADDING
    return reach * reach


def _nearest_on_plane(normal: np.ndarray, plane: Frame, reference: Frame) -> np.ndarray:
    """Find the plane's nearest point in float64, since its own position may be far away."""
    height = normal @ (plane.anchor - reference.anchor)
    return normal * (height + normal @ (plane.shift - reference.shift))
