"""Linear systems with the mass matrix, solved along the tree in time linear in its size.

This is Featherstone's articulated-body algorithm, which never forms the matrix. A row that ties
several joints, such as a tendon, becomes one more coordinate of the articulated inertia: its
force. That is eliminated at the first joint above all of the row's own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.smooth.kinematics import Kinematics

Row = tuple[np.ndarray, Value]
"""A Jacobian j [nv] and a weight w, which stand for the matrix `w j j'`."""


@dataclass(frozen=True)
class Inertia:
    """A symmetric matrix [nv, nv], as the sum of its parts.

    Attributes:
        bodies: The spatial inertia [6, 6] below a degree of freedom. It is a function so that each
            is computed where it is used, and need not wait in memory.
    """

    bodies: Callable[[int], np.ndarray]
    diagonal: np.ndarray
    rows: tuple[Row, ...] = ()

    def __add__(self, other: Inertia) -> Inertia:
        return Inertia(
            lambda dof: self.bodies(dof) + other.bodies(dof),
            self.diagonal + other.diagonal,
            self.rows + other.rows,
        )

    def times(self, kin: Kinematics, rates: np.ndarray) -> np.ndarray:
        """Return the product with joint rates, [nv]."""
        motions = kin.motions(rates)
        momenta = [self.bodies(dof) @ motions[dof] for dof in range(len(rates))]
        product = self.diagonal * rates + kin.joint_forces(momenta)
        return sum((row * (row @ rates * weight) for row, weight in self.rows), product)


@dataclass(frozen=True)
class _Pivot:
    """The elimination of a joint, or of the force of row number `row`, below `dof`."""

    dof: int
    row: int | None
    inverse: Value
    multipliers: np.ndarray


@dataclass(frozen=True)
class Load:
    """Joint forces [nv], a wrench below each joint, and the value that each row pulls towards."""

    forces: np.ndarray
    wrenches: Callable[[int], Value] = lambda dof: 0.0
    targets: Sequence[Value] = ()


class Factors:
    """`inertia^-1 = R' diag(inverses) R`, where `reduce` applies R and `expand` applies R'.

    `solution` is for `load`, before `expand`. It is found while the factors are in registers.
    """

    def __init__(self, kin: Kinematics, inertia: Inertia, load: Load) -> None:
        self._kin, self._size = kin, 6 + len(inertia.rows)
        pairs = list(self._reductions(self._eliminations(inertia), load))
        self._pivots = [pivot for pivot, _ in pairs]
        self.inverses = sp.vector(pivot.inverse for pivot in self._pivots)
        self.solution = self.inverses * sp.vector(value for _, value in pairs)

    def _eliminations(self, inertia: Inertia) -> Iterator[_Pivot]:
        kin = self._kin
        tops = [_top(kin, row) for row, _ in inertia.rows]
        forms = [sp.zeros(self._size, self._size) for _ in range(kin.m.nv + 1)]
        for dof in range(kin.m.nv - 1, -2, -1):
            form = forms[dof]
            if dof >= 0:
                form[:6, :6] += inertia.bodies(dof)
                column = form[:, :6] @ kin.axes[dof]
                column[6:] += sp.vector(row[dof] for row, _ in inertia.rows)
                inverse = 1.0 / sp.power(kin.axes[dof], column, inertia.diagonal[dof])
                yield _Pivot(dof, None, inverse, _eliminate(form, column, inverse))
            for number in (n for n, top in enumerate(tops) if top == dof):
                at, weight = 6 + number, inertia.rows[number][1]
                inverse, column = weight / (weight * form[at, at] - 1.0), form[at].copy()
                form[at] = form[:, at] = column[at] = 0.0
                yield _Pivot(dof, at, inverse, _eliminate(form, column, inverse))
            if dof >= 0:
                parent = kin.m.dof_parentid[dof]
                if parent < 0:  # the world does not move
                    form[:6] = form[:, :6] = 0.0
                forms[parent] += sp.inertia_before(form, kin.steps[dof])

    def _reductions(self, pivots: Iterable[_Pivot], load: Load) -> Iterator[tuple[_Pivot, Value]]:
        kin, last = self._kin, self._kin.m.nv - 1
        carried = [sp.zeros(self._size) for _ in range(kin.m.nv + 1)]
        for pivot in pivots:
            if pivot.dof != last:
                carried[kin.m.dof_parentid[last]] += sp.wrench_before(
                    carried[last], kin.steps[last]
                )
            last, push = pivot.dof, carried[pivot.dof]
            if pivot.row is None:
                push[:6] += load.wrenches(pivot.dof)
                value = sp.power(kin.axes[pivot.dof], push, load.forces[pivot.dof])
            else:
                value = push[pivot.row] + (load.targets[pivot.row - 6] if load.targets else 0.0)
            push -= pivot.multipliers * value
            yield pivot, value

    def multipliers(self) -> list[np.ndarray]:
        """Return for each joint the wrench [6] that a unit of its force keeps from its parent."""
        return [pivot.multipliers[:6] for pivot in self._pivots[::-1] if pivot.row is None]

    def reduce(self, forces: np.ndarray | Load) -> np.ndarray:
        """R times joint forces, or a load."""
        load = forces if isinstance(forces, Load) else Load(forces)
        return sp.vector(value for _, value in self._reductions(self._pivots, load))

    def expand(self, reduced: np.ndarray) -> np.ndarray:
        """Return the joint rates [nv] for reduced ones."""
        kin, rates = self._kin, sp.zeros(self._kin.m.nv)
        states = {-1: sp.zeros(self._size)}
        for pivot, value in zip(self._pivots[::-1], reduced[::-1], strict=True):
            if pivot.dof not in states:
                above = states[kin.m.dof_parentid[pivot.dof]]
                states[pivot.dof] = sp.motion_at(above, kin.steps[pivot.dof])
            state = states[pivot.dof]
            value = -sp.power(pivot.multipliers, state, pivot.multipliers[6:] @ state[6:] - value)
            if pivot.row is None:
                rates[pivot.dof] = value
                state[:6] += kin.axes[pivot.dof] * value
            else:
                state[pivot.row] = value
        return rates


def solve(kin: Kinematics, inertia: Inertia, forces: np.ndarray) -> np.ndarray:
    """Return `inertia^-1 forces`."""
    factors = Factors(kin, inertia, Load(forces))
    return factors.expand(factors.solution)


def _eliminate(form: np.ndarray, column: np.ndarray, inverse: Value) -> np.ndarray:
    """Take the pivot's column out of the symmetric form, and return its multipliers."""
    multipliers, used = column * inverse, sp.nonzero(column)
    for position, i in enumerate(used):
        for j in used[: position + 1]:
            form[i, j] = form[j, i] = form[i, j] - multipliers[i] * column[j]
    return multipliers


def _top(kin: Kinematics, row: np.ndarray) -> int:
    """Return the last degree of freedom that is at or above all of the row's, or -1."""
    chains = [set(kin.m.chain(dof)) for dof in sp.nonzero(row)] or [set()]
    return max(set.intersection(*chains), default=-1)
