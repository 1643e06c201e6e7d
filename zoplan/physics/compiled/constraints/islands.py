"""MuJoCo's islands: the trees that constraints join. Each ends its noslip sweeps by itself."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Array, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, select, when
from zoplan.physics.compiled.smooth.articulated import Inertia
from zoplan.physics.compiled.smooth.kinematics import Kinematics


class Islands:
    """Tracks which islands still take part in the noslip sweeps.

    An island is done once a sweep lowers its cost by less than the tolerance times the trace of its
    mass matrix. A tree is named by any of its degrees of freedom. Each lane has its own islands.
    """

    def __init__(self, kin: Kinematics, mass: Inertia) -> None:
        m = kin.m
        trees = (np.cumsum(m.dof_parentid < 0) - 1) * m.enabled("ISLAND")
        self.trees: list[int] = trees.tolist()
        self._count = max(self.trees) + 1
        self._labels, self._least, self._gains, self._is_on = (
            Array(self._count, self) for _ in range(4)
        )
        diagonal = _diagonal(kin, mass)
        for tree in range(self._count):
            self._labels[tree], self._gains[tree], self._is_on[tree] = float(tree), 0.0, 1.0
            self._least[tree] = sum(diagonal[trees == tree]) * m.noslip_tolerance

    def join(self, first: Value, second: Value, lanes: Value) -> None:
        """Merge the islands of two degrees of freedom, in these lanes."""
        a, b = pick(self.trees, first), pick(self.trees, second)
        if self._count > 1:
            with when(((a < b) | (a > b)) & lanes):
                kept, lost = self._labels[a], self._labels[b]
                with loop(self._count) as tree:
                    label = self._labels[tree]
                    self._labels[tree] = select(lanes & (abs(label - lost) < 0.5), kept, label)

    def is_on(self, dof: Value) -> Value:
        """Return the lanes in which the island of `dof` takes part in this sweep."""
        return self._is_on[pick(self.trees, dof)] > 0.0

    def credit(self, dof: Value, gain: Value) -> None:
        """Record that the cost of the island of `dof` has fallen by `gain`."""
        tree = pick(self.trees, dof)
        self._gains[tree] = self._gains[tree] + gain

    def end_sweep(self) -> Value:
        """Stop the islands that are done, and return the lanes in which some go on."""
        going = Variable[Value](0.0)
        with loop(self._count) as tree:
            excess = Variable[Value](0.0)
            with loop(self._count) as other:
                is_joined = abs(self._labels[other] - self._labels[tree]) < 0.5
                own = self._gains[other] - self._least[other]
                excess.set(excess.get() + select(is_joined, own, 0.0))
            self._is_on[tree] = is_on = select(excess.get() > 0.0, self._is_on[tree], 0.0)
            going.set(going.get() + is_on)
        with loop(self._count) as tree:
            self._gains[tree] = 0.0
        return going.get() > 0.0


def _diagonal(kin: Kinematics, mass: Inertia) -> np.ndarray:
    """Return the diagonal of the mass matrix, by the composite rigid body algorithm."""
    below, diagonal = [sp.zeros(6, 6) for _ in range(kin.m.nv + 1)], sp.zeros(kin.m.nv)
    for dof in reversed(range(kin.m.nv)):
        composite, axis = below[dof] + mass.bodies(dof), kin.axes[dof]
        diagonal[dof] = sp.power(axis, composite @ axis, mass.diagonal[dof])
        below[kin.m.dof_parentid[dof]] += sp.inertia_before(composite, kin.steps[dof])
    return diagonal
