"""Constraint Jacobians, each stored in the form that is cheapest for its kind.

A Jacobian J can do two things: multiply joint rates, and add its constraint's cost to the Newton
system. Contacts with the still world never form J in joint space. They add to their body's
inertia, and one pass over the tree then serves them all.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, Matrix, Sums, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, invert, loop, when
from zoplan.physics.compiled.constraints.coupling import (
    CouplingRow,
    LinkRow,
    independent_rows,
    with_coupling,
)
from zoplan.physics.compiled.constraints.joint_space import JointSpace
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.smooth.articulated import Factors, Inertia, Load, Row
from zoplan.physics.compiled.smooth.kinematics import Kinematics


class Rates:
    """Joint velocities or accelerations, and the spatial motions that they cause."""

    def __init__(self, kin: Kinematics, joints: np.ndarray) -> None:
        self.joints = list(joints)
        self.bodies = kin.motions(joints)


_LOWER = np.tril_indices(6)


class System:
    """Collects constraints' shares of the Newton system, with room for some coupling rows."""

    def __init__(self, kin: Kinematics, coupling_rows: int, joint_space: JointSpace | None) -> None:
        self._kin, size = kin, kin.m.nv
        self.bodies = Sums(size, 27)  # each row is a wrench and the lower triangle of an inertia
        self.joints = Sums(size, 2)  # a force and a stiffness
        self.fixed = sp.zeros(size, 2)  # as `joints`, from constraints that are always there
        self.rows: list[tuple[Row, Value]] = []  # each with its target
        self.coupling_rows: List[CouplingRow] = List(coupling_rows)
        self._joint_space = joint_space
        if joint_space:
            self.along_tree = joint_space.links.are_few()
            self.link_rows: List[LinkRow] = List(joint_space.links.few_rows)
            self.linked_dofs: set[int] = set()
            self.links = Matrix(joint_space.links.capacity, 27)  # as for `bodies`
            with when(invert(self.along_tree)), loop(joint_space.links.count.get()) as link:
                self.links[link] = sp.zeros(27)

    def solve(self, mass: Inertia, smooth: np.ndarray) -> np.ndarray:
        """Return the acceleration at which the collected forces and the `smooth` ones balance."""
        listed = np.array([self.joints.get(dof, (0, 1)) for dof in range(len(smooth))], object)
        forces, diagonal = (self.fixed + listed).T
        if self._joint_space is None:
            return self._along_tree(mass, diagonal, smooth + forces)
        if self.along_tree is False:
            return self._in_joint_space(self._joint_space, diagonal, smooth + forces)
        acceleration = Variable(smooth)
        with when(self.along_tree):
            acceleration.set(self._along_tree(mass, diagonal, smooth + forces))
        with when(invert(self.along_tree)):
            acceleration.set(self._in_joint_space(self._joint_space, diagonal, smooth + forces))
        return acceleration.get()

    def _along_tree(self, mass: Inertia, diagonal: np.ndarray, forces: np.ndarray) -> np.ndarray:
        added = Inertia(
            lambda dof: _unpacked(self.bodies.get(dof, range(6, 27))),
            diagonal,
            tuple(row for row, _ in self.rows),
        )
        load = Load(
            forces,
            lambda dof: sp.vector(self.bodies.get(dof, range(6))),
            [target for _, target in self.rows],
        )
        factors = Factors(self._kin, mass + added, load)
        reduced = factors.solution
        if self.coupling_rows.capacity:
            reduced = with_coupling(factors, reduced, self.coupling_rows, lambda row: Load(row[0]))
        if self._joint_space:
            load_of = functools.partial(self._link_load, self._joint_space.links)
            reduced = with_coupling(factors, reduced, self.link_rows, load_of)
        return factors.expand(reduced)

    def _link_load(self, links: Links, row: LinkRow) -> Load:
        (wrench, *_, link), size = row, self._kin.m.nv
        (upper, lower), wrenches = links.ends[link], Sums(size, 6)
        wrenches.add(upper, list(wrench), self.linked_dofs)
        wrenches.add(lower, list(-sp.wrench_before(wrench, links.steps[link])), self.linked_dofs)
        return Load(sp.zeros(size), lambda dof: sp.vector(wrenches.get(dof, range(6))))

    def _in_joint_space(
        self, joint_space: JointSpace, diagonal: np.ndarray, forces: np.ndarray
    ) -> np.ndarray:
        def cost_of(link: Value) -> tuple[np.ndarray, np.ndarray]:
            upper, lower = joint_space.links.ends[link]
            with when(lower < 0):
                self.links[link] = self.bodies.row(upper)
            sums = self.links[link]
            return sums[:6], _unpacked(sums[6:])

        for (row, weight), target in self.rows:
            forces = forces + row * (weight * target)
        return joint_space.solve(diagonal, [row for row, _ in self.rows], forces, cost_of)


def _unpacked(lower_triangle: Any) -> np.ndarray:
    matrix = sp.zeros(6, 6)
    matrix[_LOWER] = lower_triangle
    return sp.symmetric(matrix)


class Jacobian(Protocol):
    """A matrix [rows, nv]."""

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [rows]."""

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the force `offset - stiffness (J qacc - aref)` along the rows."""


@dataclass(frozen=True)
class Choices:
    """The degrees of freedom that a loop's constraints can act on."""

    dofs: frozenset[int]

    def of(self, values: list[Value], dof: Value) -> Value:
        """Return `values[dof]`, without computing the values that `dof` cannot choose."""
        some = values[min(self.dofs)]
        return pick([v if i in self.dofs else some for i, v in enumerate(values)], dof)


@dataclass(frozen=True)
class DofJacobian:
    """One row, which is `sign` at one degree of freedom."""

    choices: Choices
    dof: Value
    sign: Value

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [1]."""
        return sp.vector([self.sign * self.choices.of(rates.joints, self.dof)])

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the row's force and stiffness to its degree of freedom."""
        force = self.sign * (offset + stiffness @ aref)[0]
        system.joints.add(self.dof, [force, stiffness[0, 0]], self.choices.dofs)


@dataclass(frozen=True)
class RowsJacobian:
    """A matrix [rows, nv] whose zeros are known at compile time."""

    matrix: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [rows]."""
        return self.matrix @ sp.vector(rates.joints)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the rows' forces to the system. The stiffness must be diagonal."""
        for row, weight, force, target in zip(
            self.matrix, stiffness.diagonal(), offset, aref, strict=True
        ):
            if len(sp.nonzero(row)) == 1:
                system.fixed[:, 1] += row * row * weight
                force = force + weight * target
            else:
                system.rows.append(((row, weight), target))
            system.fixed[:, 0] += row * force


@dataclass(frozen=True)
class BodyJacobian:
    """Rows that are unit wrenches on the body below `dof`.

    The `wrenches` [rows, 6] are about the contact, where half of each is zero. `arm` leads there
    from the body's pivot.
    """

    choices: Choices
    dof: Value
    wrenches: np.ndarray
    arm: np.ndarray

    def along(self, motion: np.ndarray) -> np.ndarray:
        """Return the rows times a spatial motion about the pivot."""
        return self.wrenches @ sp.motion_at(motion, self.arm)

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [rows]."""
        return self.along(self.choices.of(rates.bodies, self.dof))

    def cost(self, stiffness: np.ndarray, force: np.ndarray) -> np.ndarray:
        """Return the rows' cost about the pivot: a wrench and an inertia's lower triangle, [27]."""
        inertia = sp.symmetric(self.wrenches.T @ (stiffness @ self.wrenches))
        wrench = sp.wrench_before(force @ self.wrenches, self.arm)
        return np.concatenate([wrench, sp.inertia_before(inertia, self.arm)[_LOWER]])

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the rows' force and stiffness to the body's wrench and inertia."""
        cost = self.cost(stiffness, offset + stiffness @ aref)
        system.bodies.add(self.dof, list(cost), self.choices.dofs)


@dataclass(frozen=True)
class LinkJacobian:
    """Rows that are unit wrenches on one body, and their opposites on the body below `lower`.

    `step` leads from the lower body's pivot to the upper body's. `link` is the pair's number in
    `Links`.
    """

    upper: BodyJacobian
    choices: Choices
    lower: Value
    step: np.ndarray
    link: Value

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [rows]."""
        upper = self.upper.choices.of(rates.bodies, self.upper.dof)
        lower = sp.motion_at(self.choices.of(rates.bodies, self.lower), self.step)
        return self.upper.along(upper - lower)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the rows as rank-one updates or, in joint space, to the cost of their link."""
        system.linked_dofs |= self.upper.choices.dofs | self.choices.dofs
        if system.along_tree is not False:
            with when(system.along_tree):
                for row, weight, target in independent_rows(self.upper.wrenches, stiffness, aref):
                    with when(weight > 0.0):
                        wrench = sp.wrench_before(row, self.upper.arm)
                        system.link_rows.append((wrench, weight, target, self.link))
        with when(invert(system.along_tree)):
            cost = self.upper.cost(stiffness, stiffness @ aref)
            system.links[self.link] = system.links[self.link] + cost


@dataclass(frozen=True)
class CouplingJacobian:
    """The rows [n, nv] of a contact between two moving bodies."""

    matrix: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """Return `J rates`, [rows]."""
        return sp.vector(sp.long_dot(row, sp.vector(rates.joints)) for row in self.matrix)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the rows as rank-one updates. A contact has no offset."""
        # In a planar model, nothing moves along one of the tangents.
        kept = [k for k, row in enumerate(self.matrix) if k == 0 or sp.nonzero(row)]
        for row in independent_rows(self.matrix[kept], stiffness[np.ix_(kept, kept)], aref[kept]):
            with when(row[1] > 0.0):
                system.coupling_rows.append(row)
