"""The friction rows of the noslip pass, in coordinates in which the mass matrix is the identity.

With `M^-1 = S' S` from the tree's factors, a row j becomes `S j`, which is zero except along the
chains of its bodies. The sweeps add up the change of acceleration in those coordinates, so they
form no matrix of all rows.
"""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Array, Column, Matrix, Variable, pick
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    leave_if,
    loop,
    maximum,
    select,
    sqrt,
    when,
)
from zoplan.physics.compiled.constraints.contacts import ContactGroup
from zoplan.physics.compiled.constraints.hard_friction import SINGULAR, within_ball, within_bounds
from zoplan.physics.compiled.constraints.islands import Islands
from zoplan.physics.compiled.constraints.jacobians import Rates
from zoplan.physics.compiled.constraints.laws import Cone, DryFriction, Pyramid, force
from zoplan.physics.compiled.constraints.limits import Constraint
from zoplan.physics.compiled.smooth.articulated import Factors, Inertia, Load
from zoplan.physics.compiled.smooth.kinematics import Kinematics


class Sweeps:
    """The state that all rows share.

    `change` is the change of acceleration so far, in the coordinates of S.
    """

    def __init__(self, kin: Kinematics, mass: Inertia, soft: np.ndarray) -> None:
        self.kin, self.soft, self.islands = kin, Rates(kin, soft), Islands(kin, mass)
        self.factors = Factors(kin, mass, Load(sp.zeros(kin.m.nv)))
        self.roots = sp.vector(map(sqrt, self.factors.inverses))[::-1]
        self.change = Array(kin.m.nv, object())
        for dof in range(kin.m.nv):
            self.change[dof] = 0.0

    def residual(self, constraint: Constraint) -> np.ndarray:
        """Return a constraint's residual before the first sweep."""
        return constraint.jacobian.times(self.soft) - constraint.aref

    def count_softness(self, dof: Value, constraint: Constraint) -> None:
        """Credit a constraint's cost `f' R f / 2` to its island, as a gain of the first sweep."""
        law, residual = constraint.law, self.residual(constraint)
        pushes = force(law, residual)
        cost = pushes @ pushes / law.weight if isinstance(law, DryFriction) else -pushes @ residual
        self.islands.credit(dof, 0.5 * cost)


class DryRow:
    """The friction loss of a joint or a tendon."""

    def __init__(
        self, sweeps: Sweeps, row: np.ndarray, residual: np.ndarray, law: DryFriction
    ) -> None:
        self._sweeps, self._residual, self._bounds = sweeps, residual, sp.vector([law.loss])
        reduced = sweeps.factors.reduce(row)[::-1] * sweeps.roots
        self._dofs = sp.nonzero(reduced)
        self._row = reduced[self._dofs]
        self._mobility = sp.vector([self._row @ self._row])[None]
        self._force = Variable(force(law, residual))

    def update(self) -> None:
        """Do this row's Gauss-Seidel update in a sweep."""
        sweeps, before, last = self._sweeps, self._force.get(), self._dofs[-1]
        change = sp.vector(sweeps.change[dof] for dof in self._dofs)
        residual = self._residual + sp.long_dot(self._row, change)
        lanes = sweeps.islands.is_on(last)
        after, gain = within_bounds(self._mobility, residual, before, self._bounds, lanes)
        self._force.set(after)
        sweeps.islands.credit(last, gain)
        for dof, value in zip(self._dofs, change + self._row * (after - before)[0], strict=True):
            sweeps.change[dof] = value


@dataclass(frozen=True)
class End:
    """A body's last degree of freedom or -1, and a contact's rows as wrenches on it, [rows, 6]."""

    dof: Value
    wrenches: np.ndarray


class ContactRows:
    """The friction of a group's contacts.

    Attributes:
        forces: The forces along the friction rows, for each position in the group.
    """

    def __init__(self, sweeps: Sweeps, group: ContactGroup) -> None:
        m, capacity = sweeps.kin.m, group.contacts.capacity
        self._sweeps, self._size = sweeps, group.pairs[0].condim - 1
        self._is_elliptic = isinstance(group.constraints.example.law, Cone)
        self._longest = min(m.nv, 2 * max(len(m.chain(dof)) for dof in range(m.nv)))
        self.forces = Matrix(capacity, self._size)
        # Each contact has a run of degrees of freedom here, with its rows' entries at those.
        self._count = Variable[Value](0)
        self._dofs = Array(capacity * self._longest, object(), Kind.INDEX)
        self._entries = Matrix(capacity * self._longest, self._size)
        self._constants: Column[tuple[Value, ...]] = Column(capacity)

    def add(self, position: Value, constraint: Constraint, scales: np.ndarray, *ends: End) -> None:
        """Prepare a contact.

        Of its two `ends`, the one with the later degree of freedom is first.
        """
        residual, law, start = self._sweeps.residual(constraint), constraint.law, self._count.get()
        assert isinstance(law, Cone | Pyramid)
        mobility = self._climb(*ends)
        if self._is_elliptic:
            bounds = force(law, residual)[:1]
            for k, scale in enumerate(scales):
                mobility[k, k] = maximum(SINGULAR * scale * scale, mobility[k, k])
        else:  # opposite edges keep their sum
            plus, minus = (
                sp.vector(maximum(0.0, -edge) for edge in residual[0] + side * residual[1:])
                for side in (1.0, -1.0)
            )
            bounds = (plus + minus) * law.weight
            self.forces[position] = (plus - minus) * law.weight
        count = self._count.get() - start
        self._constants[position] = (start, count, mobility, residual[1:], bounds)

    def _climb(self, upper: End, lower: End) -> np.ndarray:
        """List the entries of `S j` along both chains, and return the rows' inverse inertia."""
        kin, sweeps = self._sweeps.kin, self._sweeps
        joints = zip(kin.axes, sweeps.factors.multipliers(), kin.steps, sweeps.roots, strict=True)
        table, parents = list(joints), kin.m.dof_parentid.tolist()
        later, earlier = Variable(upper), Variable(lower)
        mobility = Variable(sp.zeros(self._size, self._size))
        with loop(self._longest):
            end, other = later.get(), earlier.get()
            leave_if(end.dof < 0)
            with when(end.dof <= other.dof):  # the chains have met
                later.set(End(end.dof, end.wrenches + other.wrenches))
                earlier.set(End(-1, other.wrenches))
            end, other, entry = later.get(), earlier.get(), self._count.get()
            axis, multipliers, step, root = pick(table, end.dof)
            values = sp.vector(sp.power(axis, wrench) for wrench in end.wrenches)
            self._dofs[entry], self._entries[entry] = end.dof, values * root
            self._count.set(entry + 1)
            mobility.set(mobility.get() + np.outer(values * root, values * root))
            passed = end.wrenches - np.outer(values, multipliers)
            end = End(pick(parents, end.dof), np.array([sp.wrench_before(w, step) for w in passed]))
            later.set(end)
            with when(end.dof < other.dof):
                later.set(other)
                earlier.set(end)
        return sp.symmetric(mobility.get())

    def update(self, position: Value) -> None:
        """Do one contact's Gauss-Seidel update in a sweep."""
        start, count, mobility, soft_residual, bounds = self._constants[position]
        change, islands, dof = self._sweeps.change, self._sweeps.islands, self._dofs[start]
        lanes = islands.is_on(dof) & (sum(bounds) > 0.0)
        with when(lanes):
            residual, before = Variable(soft_residual), self.forces[position]
            with loop(count) as k:
                residual.set(
                    residual.get() + self._entries[start + k] * change[self._dofs[start + k]]
                )
            if self._is_elliptic:
                after, gain = within_ball(mobility, residual.get(), before, bounds[0], lanes)
            else:
                after, gain = within_bounds(mobility, residual.get(), before, bounds, lanes)
            self.forces[position] = after
            islands.credit(dof, select(lanes, gain, 0.0))
            push = after - before
            with loop(count) as k:
                at = self._dofs[start + k]
                change[at] = sum(self._entries[start + k] * push, change[at])
