"""Constraint Jacobians, each stored in the form that is cheapest for its kind.

A Jacobian J can do two things: multiply joint rates, and add its constraint's cost to the Newton
system. Contacts with the still world never form J in joint space. They add to their body's
inertia, and one pass over the tree then serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, Sums, pick
from zoplan.physics.compiled.codegen.symbols import Value, when
from zoplan.physics.compiled.constraints.coupling import (
    CouplingRow,
    independent_rows,
    with_coupling,
)
from zoplan.physics.compiled.smooth.articulated import Factors, Inertia, Load, Row, used_dofs
from zoplan.physics.compiled.smooth.kinematics import Kinematics


class Rates:
    """Joint velocities or accelerations, and the spatial motions that they cause."""

    def __init__(self, kin: Kinematics, joints: np.ndarray) -> None:
        self.joints = list(joints)
        self.bodies = kin.motions(joints)


_LOWER = np.tril_indices(6)


class System:
    """Collects constraints' shares of the Newton system, with room for some coupling rows."""

    def __init__(self, kin: Kinematics, coupling_rows: int) -> None:
        self._kin, size = kin, kin.m.nv
        self.bodies = Sums(size, 27)  # a wrench, and the lower triangle of an inertia
        self.joints = Sums(size, 2)  # a force and a stiffness
        self.fixed = sp.zeros(size, 2)  # the same, from constraints that are always there
        self.rows: list[tuple[Row, Value]] = []  # each with its target
        self.coupling_rows: List[CouplingRow] = List(coupling_rows)

    def solve(self, mass: Inertia, smooth: np.ndarray) -> np.ndarray:
        """The acceleration at which the collected forces and the `smooth` ones are in balance."""

        def inertia(dof: int) -> np.ndarray:
            matrix = sp.zeros(6, 6)
            matrix[_LOWER] = self.bodies.get(dof, range(6, 27))
            return sp.symmetric(matrix)

        listed = np.array([self.joints.get(dof, (0, 1)) for dof in range(len(smooth))], object)
        forces, diagonal = (self.fixed + listed).T
        added = Inertia(inertia, diagonal, tuple(row for row, _ in self.rows))
        load = Load(
            smooth + forces,
            lambda dof: sp.vector(self.bodies.get(dof, range(6))),
            [target for _, target in self.rows],
        )
        factors = Factors(self._kin, mass + added, load)
        reduced = factors.solution
        if self.coupling_rows.capacity:
            reduced = with_coupling(factors, reduced, self.coupling_rows)
        return factors.expand(reduced)


class Jacobian(Protocol):
    """A matrix [rows, nv]."""

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """Add the force `offset - stiffness (J qacc - aref)` along the rows."""


@dataclass(frozen=True)
class Choices:
    """The degrees of freedom that a loop's constraints can act on."""

    dofs: frozenset[int]

    def of(self, values: list[Value], dof: Value) -> Value:
        """`values[dof]`, without computing the values that `dof` cannot choose."""
        some = values[min(self.dofs)]
        return pick([v if i in self.dofs else some for i, v in enumerate(values)], dof)


@dataclass(frozen=True)
class DofJacobian:
    """One row, which is `sign` at one degree of freedom."""

    choices: Choices
    dof: Value
    sign: Value

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [1]."""
        return sp.vector([self.sign * self.choices.of(rates.joints, self.dof)])

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """As `Jacobian.add`."""
        force = self.sign * (offset + stiffness @ aref)[0]
        system.joints.add(self.dof, [force, stiffness[0, 0]], self.choices.dofs)


@dataclass(frozen=True)
class RowsJacobian:
    """A matrix [rows, nv] whose zeros are known at compile time."""

    matrix: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        return self.matrix @ sp.vector(rates.joints)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """As `Jacobian.add`, for a diagonal stiffness."""
        for row, weight, force, target in zip(
            self.matrix, stiffness.diagonal(), offset, aref, strict=True
        ):
            if len(used_dofs(row)) == 1:
                system.fixed[:, 1] += row * row * weight
                force = force + weight * target
            else:
                system.rows.append(((row, weight), target))
            system.fixed[:, 0] += row * force


@dataclass(frozen=True)
class BodyJacobian:
    """Rows that are unit wrenches, [rows, 6], on the body below `dof`."""

    choices: Choices
    dof: Value
    wrenches: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        return self.wrenches @ self.choices.of(rates.bodies, self.dof)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """As `Jacobian.add`."""
        inertia = self.wrenches.T @ (stiffness @ self.wrenches)
        wrench = (offset + stiffness @ aref) @ self.wrenches
        system.bodies.add(self.dof, [*wrench, *inertia[_LOWER]], self.choices.dofs)


@dataclass(frozen=True)
class CouplingJacobian:
    """The rows [n, nv] of a contact between two moving bodies."""

    matrix: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        return sp.vector(sp.long_dot(row, sp.vector(rates.joints)) for row in self.matrix)

    def add(self, system: System, stiffness: np.ndarray, offset: np.ndarray, aref: Value) -> None:
        """As `Jacobian.add`. A contact has no offset."""
        # In a planar model, nothing moves along one of the tangents.
        kept = [k for k, row in enumerate(self.matrix) if k == 0 or used_dofs(row)]
        for row in independent_rows(self.matrix[kept], stiffness[np.ix_(kept, kept)], aref[kept]):
            with when(row[1] > 0.0):
                system.coupling_rows.append(row)
