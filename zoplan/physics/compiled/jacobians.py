"""Constraint Jacobians, each stored in the form that is cheapest for its kind.

A Jacobian J can do two things: multiply joint rates, and add `J' W J` and `J' f` to the Newton
system. Contacts with the still world never form J in joint space. They add to their body's
inertia, and one pass over the tree then serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Column, Sums, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_symbol, is_zero, loop
from zoplan.physics.compiled.dynamics import project
from zoplan.physics.compiled.kinematics import Kinematics


class Rates:
    """Joint velocities or accelerations, and the spatial motions that they cause."""

    def __init__(self, kin: Kinematics, joints: np.ndarray) -> None:
        self.joints = list(joints)
        self.bodies = kin.motions(joints)


class System:
    """Collects constraints' shares of the Newton system."""

    def __init__(self, kin: Kinematics) -> None:
        self._kin, self.size = kin, kin.m.nv
        self.bodies = Sums(self.size)  # columns (i, j) of an inertia, and i of a wrench
        self.forces = Sums(self.size)
        self.entries = Sums(self.size**2)

    def added_to(self, matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower triangle of `matrix`, and `rhs`, with everything collected added."""
        dofs, six = range(self.size), range(6)
        inertias = [
            sp.symmetric(np.array([[self.bodies.get(d, (i, j)) for j in six] for i in six], object))
            for d in dofs
        ]
        wrenches = [sp.vector(self.bodies.get(dof, i) for i in six) for dof in dofs]
        entries = sp.vector(self.entries.get(entry, 0) for entry in range(self.size**2))
        forces = sp.vector(self.forces.get(dof, 0) for dof in dofs)
        matrix = project(self._kin, inertias, matrix + entries.reshape(matrix.shape))
        return matrix, rhs + forces + self._kin.joint_forces(wrenches)


class Jacobian(Protocol):
    """A matrix [rows, nv]."""

    @property
    def couples_branches(self) -> bool:
        """Whether it can fill in the mass matrix's zeros, in some steps but not in all."""

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""

    def add(self, system: System, stiffness: np.ndarray, force: np.ndarray) -> None:
        """Add `J' stiffness J` and `J' force`."""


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

    couples_branches: ClassVar[bool] = False
    choices: Choices
    dof: Value
    sign: Value

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [1]."""
        return sp.vector([self.sign * self.choices.of(rates.joints, self.dof)])

    def add(self, system: System, stiffness: np.ndarray, force: np.ndarray) -> None:
        """Add `J' stiffness J` and `J' force`."""
        diagonal = [dof * (system.size + 1) for dof in self.choices.dofs]
        system.entries.add(self.dof * (system.size + 1), 0, stiffness[0, 0], diagonal)
        system.forces.add(self.dof, 0, self.sign * force[0], self.choices.dofs)


@dataclass(frozen=True)
class RowsJacobian:
    """A matrix [rows, nv] whose zeros are known at compile time."""

    couples_branches: ClassVar[bool] = False
    matrix: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        return self.matrix @ sp.vector(rates.joints)

    def add(self, system: System, stiffness: np.ndarray, force: np.ndarray) -> None:
        """Add `J' stiffness J` and `J' force`."""
        used = [dof for dof in range(system.size) if not all(map(is_zero, self.matrix[:, dof]))]
        for position, i in enumerate(used):
            system.forces.add(i, 0, force @ self.matrix[:, i], [i])
            weighted = stiffness @ self.matrix[:, i]
            for j in used[: position + 1]:
                entry = i * system.size + j
                system.entries.add(entry, 0, weighted @ self.matrix[:, j], [entry])


@dataclass(frozen=True)
class BodyJacobian:
    """Rows that are unit wrenches, [rows, 6], on the body below `dof`."""

    couples_branches: ClassVar[bool] = False
    choices: Choices
    dof: Value
    wrenches: np.ndarray

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        return self.wrenches @ self.choices.of(rates.bodies, self.dof)

    def add(self, system: System, stiffness: np.ndarray, force: np.ndarray) -> None:
        """Add `J' stiffness J` and `J' force`."""
        inertia, wrench = self.wrenches.T @ (stiffness @ self.wrenches), force @ self.wrenches
        for i in range(6):
            system.bodies.add(self.dof, i, wrench[i], self.choices.dofs)
            for j in range(i + 1):
                system.bodies.add(self.dof, (i, j), inertia[i, j], self.choices.dofs)


class Columns:
    """Storage for sparse Jacobians, each on one of `patterns`: ascending degrees of freedom."""

    def __init__(self, patterns: list[list[int]], capacity: int) -> None:
        self.patterns = patterns
        self.stride = max(map(len, patterns))
        self.choices = Choices(frozenset(dof for pattern in patterns for dof in pattern))
        self.values: Column[tuple[Value, np.ndarray]] = Column(capacity * self.stride)


@dataclass(frozen=True)
class SparseJacobian:
    """`count` columns from `start` on, each stored as (degree of freedom, entries [rows])."""

    couples_branches: ClassVar[bool] = True
    columns: Columns
    start: Value
    count: Value

    def times(self, rates: Rates) -> np.ndarray:
        """`J rates`, [rows]."""
        total = Variable(sp.zeros(len(self.columns.values[0][1])))
        with loop(self.count) as k:
            dof, column = self.columns.values[self.start + k]
            term = column * self.columns.choices.of(rates.joints, dof)
            total.set(total.get() + term)
        return np.where(list(map(is_symbol, term)), total.get(), 0.0)

    def add(self, system: System, stiffness: np.ndarray, force: np.ndarray) -> None:
        """Add `J' stiffness J` and `J' force`."""
        size, patterns = system.size, self.columns.patterns
        entries = {i * size + j for dofs in patterns for i in dofs for j in dofs if j <= i}
        with loop(self.count) as k:
            dof, column = self.columns.values[self.start + k]
            system.forces.add(dof, 0, column @ force, self.columns.choices.dofs)
            weighted, row = stiffness @ column, dof * size
            with loop(k + 1) as earlier:
                other_dof, other = self.columns.values[self.start + earlier]
                system.entries.add(row + other_dof, 0, weighted @ other, entries)
