"""MuJoCo's noslip pass: Gauss-Seidel sweeps over the friction rows, without their regularisation.

Normal forces stay as the solver found them. The sweeps often end before they converge, so the rows
come in MuJoCo's order: dry friction, and then contacts by their pairs.
"""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, Matrix, Variable, pick
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    when,
)
from zoplan.physics.compiled.collision.points import Contact, axes
from zoplan.physics.compiled.constraints.contact_frames import ends, pair_ranks, row_scales
from zoplan.physics.compiled.constraints.contacts import ContactGroup
from zoplan.physics.compiled.constraints.friction_rows import ContactRows, DryRow, End, Sweeps
from zoplan.physics.compiled.constraints.jacobians import DofJacobian, RowsJacobian
from zoplan.physics.compiled.constraints.laws import Cone, DryFriction, Pyramid, Spring, force
from zoplan.physics.compiled.constraints.limits import Constraint
from zoplan.physics.compiled.smooth.articulated import Inertia
from zoplan.physics.compiled.smooth.kinematics import Kinematics


def noslip(
    kin: Kinematics,
    mass: Inertia,
    soft: np.ndarray,
    others: list[List[Constraint] | Constraint],
    groups: list[ContactGroup],
) -> tuple[np.ndarray, dict[int, Matrix]]:
    """Run the noslip pass from the solver's acceleration `soft`.

    `groups` holds the contacts, and `others` all other constraints.

    Returns:
        qacc, and the forces along each contact's friction rows, by the number of its group.
    """
    sweeps = Sweeps(kin, mass, soft)
    dry = [row for constraints in others if (row := _enter(sweeps, constraints))]
    rows = {n: ContactRows(sweeps, g) for n, g in enumerate(groups) if g.pairs[0].condim > 1}
    if not dry and not rows:
        return soft, {}
    order = _Order(sum(groups[number].contacts.capacity for number in rows))
    for number, (group, ranks) in enumerate(zip(groups, pair_ranks(kin.m, groups), strict=True)):
        with group.constraints.each() as (position, constraint):
            contact = group.contacts[position]
            scales = row_scales(kin.m, group, contact)[1:]
            upper, lower = _ends(kin, group, contact, scales)
            sweeps.count_softness(upper.dof, constraint)
            with when(lower.dof >= 0):
                sweeps.islands.join(upper.dof, lower.dof, _is_on(constraint))
            if number in rows:
                pushes = force(constraint.law, sweeps.residual(constraint))
                rows[number].forces[position] = pushes[1:]
                with when(pushes[0] > 0.0):
                    rows[number].add(position, constraint, scales, upper, lower)
                    order.insert(pick(ranks, contact.pair), number, position)
    with loop(kin.m.noslip_iterations):
        for row in dry:
            row.update()
        with loop(order.length.get()) as place:
            _, own, position = order.entries[place]
            for number in rows:
                with when((own >= number) & (own <= number)):
                    rows[number].update(position)
        leave_if(invert(any_lane(sweeps.islands.end_sweep())))
    change = sweeps.roots * sp.vector(sweeps.change[dof] for dof in range(kin.m.nv))
    return soft + sweeps.factors.expand(change[::-1]), {n: own.forces for n, own in rows.items()}


def _enter(sweeps: Sweeps, constraints: List[Constraint] | Constraint) -> DryRow | None:
    """Count constraints towards their islands. For dry friction, also return a row to sweep."""
    if isinstance(constraints, List):
        with constraints.each() as (_, limit):
            assert isinstance(limit.jacobian, DofJacobian)
            sweeps.count_softness(limit.jacobian.dof, limit)
        return None
    jacobian, law = constraints.jacobian, constraints.law
    assert isinstance(jacobian, RowsJacobian)
    trees = {sweeps.islands.trees[dof]: dof for row in jacobian.matrix for dof in sp.nonzero(row)}
    if not trees:
        return None
    first, *others = trees.values()
    sweeps.count_softness(first, constraints)
    for other in others:
        sweeps.islands.join(first, other, _is_on(constraints))
    if isinstance(law, DryFriction):
        return DryRow(sweeps, jacobian.matrix[0], sweeps.residual(constraints), law)
    return None


def _is_on(constraint: Constraint) -> Value:
    law = constraint.law
    assert isinstance(law, Cone | DryFriction | Pyramid | Spring)
    return (law.weights[0] if isinstance(law, Spring) else law.weight) > 0.0


def _ends(
    kin: Kinematics, group: ContactGroup, contact: Contact, scales: np.ndarray
) -> tuple[End, End]:
    """Return the contact's two bodies, the one with the later degree of freedom first."""
    frame, none = axes(contact.touch), sp.zeros(3, 3)
    units = np.block([[none, frame], [frame, none]])[1 : 1 + len(scales)] * scales[:, None]
    first, second = (
        End(
            dof, sp.vector(x for u in side * units for x in sp.wrench_before(u, arm)).reshape(-1, 6)
        )
        for side, (dof, arm) in zip((-1.0, 1.0), ends(kin, group, contact), strict=True)
    )
    ordered = Variable((second, first))
    with when(first.dof > second.dof):
        ordered.set((first, second))
    return ordered.get()


class _Order:
    """A list of contacts, sorted by the rank of their pair.

    Each entry has the rank, the contact's group, and its position in that group.
    """

    def __init__(self, capacity: int) -> None:
        self.entries, self.length = Matrix(max(1, capacity), 3, Kind.INDEX), Variable[Value](0)

    def insert(self, rank: Value, group: int, position: Value) -> None:
        length = self.length.get()
        place = Variable(length)
        with loop(length):
            before = self.entries[place.get() - 1]
            leave_if(before[0] <= rank)
            self.entries[place.get()] = before
            place.set(place.get() - 1)
        self.entries[place.get()] = (rank, group, position)
        self.length.set(length + 1)
