"""The constraint solver: Newton's method on MuJoCo's primal problem.

Each pass assumes an active set, which is the rows that push, and solves for the acceleration. If
the same rows push at that acceleration, it is exact. Full steps nearly always get there in a few
passes. They can cycle, so later passes use a line search, which makes the convex cost fall.

With stiff contacts, one solution in float32 is off by about a hundredth. The passes then solve for
corrections, and go on until those are small.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Column, List, Variable
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    any_lane,
    invert,
    leave_if,
    loop,
    maximum,
    select,
    when,
)
from zoplan.physics.compiled.constraints.jacobians import (
    CouplingJacobian,
    Rates,
    RowsJacobian,
    System,
)
from zoplan.physics.compiled.constraints.joint_space import JointSpace
from zoplan.physics.compiled.constraints.limits import Constraint
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.constraints.precision import Precision
from zoplan.physics.compiled.smooth.articulated import Inertia, solve
from zoplan.physics.compiled.smooth.kinematics import Kinematics

_FULL_STEPS = 5
# Each row that couples joints is carried up the tree as one more coordinate. With more of them than
# this, joint space is always quicker.
_MANY_TIES = 8


class Rows:
    """Constraints, with the residuals at which a pass starts and ends.

    They are a list that the kernel fills, or a single one that is always there.
    """

    def __init__(self, constraints: List[Constraint] | Constraint) -> None:
        self.constraints = constraints
        capacity = constraints.capacity if isinstance(constraints, List) else 1
        self.assumed: Column[np.ndarray] = Column(capacity)
        self.reached: Column[np.ndarray] = Column(capacity)
        self.aims: Column[np.ndarray] = Column(capacity)  # what stands for `aref` in a correction

    def most_coupling_rows(self) -> int:
        """Return the most rows between moving bodies that these constraints can have."""
        listed = self.constraints
        if isinstance(listed, List) and isinstance(listed.example.jacobian, CouplingJacobian):
            return listed.capacity * len(listed.example.aref)
        return 0

    def each(self) -> AbstractContextManager[tuple[Value, Constraint]]:
        """Run the body for every position and constraint."""
        if isinstance(self.constraints, List):
            return self.constraints.each()
        return nullcontext((0, self.constraints))


def constrained_acceleration(
    kin: Kinematics,
    mass: Inertia,
    smooth: np.ndarray,
    constraints: list[List[Constraint] | Constraint],
    guess: np.ndarray,
    links: Links | None,
    precision: Precision,
) -> np.ndarray:
    """Return qacc, given the mass matrix, the sum of all other forces and a warm start."""
    groups = [Rows(group) for group in constraints]
    if not groups:
        return solve(kin, mass, smooth)
    fixed = [c.jacobian for c in constraints if isinstance(c, Constraint)]
    ties = [
        row for jacobian in fixed if isinstance(jacobian, RowsJacobian) for row in jacobian.matrix
    ]
    if links and sum(len(sp.nonzero(row)) > 1 for row in ties) > _MANY_TIES:
        links.few_rows = 0
    joint_space = JointSpace(kin, mass, links, ties) if links else None
    rates = Rates(kin, guess)
    for rows in groups:
        with rows.each() as (i, constraint):
            rows.assumed[i] = rows.reached[i] = constraint.guess(rates)
    acceleration: Variable[np.ndarray] = Variable(
        sp.zeros(len(guess)) if precision.refines else guess
    )
    shortfall: Variable[Value] = Variable(0.0)  # the part of the last step that was not taken
    with loop(precision.passes) as number:
        start = acceleration.get()
        system = System(kin, sum(rows.most_coupling_rows() for rows in groups), joint_space)
        _linearise(system, groups, shortfall.get(), number, precision.refines)
        if precision.refines:
            solution = system.solve(mass, smooth - mass.times(kin, start))
            target, change = start + solution, solution * kin.m.timestep
            is_rough = sp.long_dot(change, change) > precision.small_correction**2
        else:
            target = solution = system.solve(mass, smooth)
            is_rough = False
        acceleration.set(target)
        is_wrong = _update_residuals(Rates(kin, solution), groups, precision) | is_rough
        leave_if(invert(any_lane(is_wrong)))
        with when(number >= _FULL_STEPS):
            length = _line_search(
                kin, mass, smooth, groups, start, target - start, is_wrong, precision
            )
            shortfall.set(select(is_wrong, 1.0 - length, 0.0))
            acceleration.set(target + shortfall.get() * (start - target))
    return acceleration.get()


def _linearise(
    system: System, groups: list[Rows], shortfall: Value, number: Value, refines: bool
) -> None:
    for rows in groups:
        with rows.each() as (i, constraint):
            assumed, reached, aref = rows.assumed[i], rows.reached[i], constraint.aref
            residual = reached + shortfall * (assumed - reached)
            if refines:  # the correction should undo the residual that is left
                rows.aims[i] = aref = sp.where(number > 0, -residual, aref)
            if (revised := constraint.law.revised(assumed, reached)) is not reached:
                residual = sp.where(number < _FULL_STEPS, revised, residual)
            rows.assumed[i] = residual
            constraint.jacobian.add(system, *constraint.law.linearise(residual), aref)


def _update_residuals(solution: Rates, groups: list[Rows], precision: Precision) -> Value:
    """Store the residuals after a pass, and return the lanes in which an assumption was wrong."""
    wrong: Variable[Value] = Variable(0.0)
    for rows in groups:
        with rows.each() as (i, constraint):
            aref = rows.aims[i] if precision.refines else constraint.aref
            rows.reached[i] = residual = constraint.jacobian.times(solution) - aref
            differs = constraint.law.differs(rows.assumed[i], residual, precision.tolerance)
            wrong.set(select(differs, 1.0, wrong.get()))
    return wrong.get() > 0.0


def _line_search(
    kin: Kinematics,
    mass: Inertia,
    smooth: np.ndarray,
    groups: list[Rows],
    start: np.ndarray,
    step: np.ndarray,
    is_wrong: Value,
    precision: Precision,
) -> Value:
    """Return the step length in (0, 1] that minimises the cost, by Newton's method in a bracket."""
    momentum = mass.times(kin, step)
    free_slope, free_curvature = momentum @ start - step @ smooth, momentum @ step
    bracket: Variable[tuple[Value, Value, Value]] = Variable((0.0, 1.0, 1.0))
    with loop(precision.search_passes):
        low, length, high = bracket.get()
        derivatives = Variable(sp.vector([free_slope + length * free_curvature, free_curvature]))
        for rows in groups:
            with rows.each() as (i, constraint):
                assumed = rows.assumed[i]
                change = rows.reached[i] - assumed
                residual = assumed + length * change
                stiffness, offset = constraint.law.linearise(residual)
                terms = [(stiffness @ residual - offset) @ change, stiffness @ change @ change]
                derivatives.set(derivatives.get() + sp.vector(terms))
        slope, curvature = derivatives.get()
        low, high = select(slope < 0.0, length, low), select(slope < 0.0, high, length)
        newton = length - slope / maximum(sp.TINY, curvature)
        is_inside = (newton > low) & (newton < high)
        later = select(is_inside, newton, 0.5 * (low + high))
        is_found = (abs(newton - length) <= precision.search_tolerance * length) | (low >= 1.0)
        leave_if(invert(any_lane(is_wrong & invert(is_found))))
        bracket.set((low, select(is_found, length, later), high))
    return bracket.get()[1]
