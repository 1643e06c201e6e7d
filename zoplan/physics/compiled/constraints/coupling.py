"""Contacts between moving bodies, which close loops in the tree.

A robot has few at a time. So the tree is solved without them, and each of their rows then corrects
that solution by a rank-one update, as a measurement does in a Kalman filter.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Column, List, Variable
from zoplan.physics.compiled.codegen.symbols import Value, loop, select
from zoplan.physics.compiled.smooth.articulated import Factors, Load

CouplingRow = tuple[np.ndarray, Value, Value]
"""A Jacobian j [nv], a weight w and a target t, which add the cost `w (j qacc - t)^2 / 2`."""

LinkRow = tuple[np.ndarray, Value, Value, Value]
"""A `CouplingRow` with a unit wrench [6] in place of j, followed by the number of its link."""
T = TypeVar("T", CouplingRow, LinkRow)

_ROUNDING = 1e-6


def independent_rows(
    rows: np.ndarray, stiffness: np.ndarray, aref: np.ndarray
) -> Iterator[CouplingRow]:
    """Split the cost of a few rows [n, nv] into independent rows.

    This factors their stiffness, which may be singular.
    """
    rest = stiffness.copy()
    for k in reversed(range(len(rows))):
        has_weight = rest[k, k] > _ROUNDING * stiffness[k, k]
        mix = sp.vector([*(rest[k, :k] * select(has_weight, 1.0 / rest[k, k], 0.0)), 1])
        yield mix @ rows[: k + 1], select(has_weight, rest[k, k], 0.0), mix @ aref[: k + 1]
        rest[:k, :k] -= np.outer(mix[:k], rest[k, :k])


def with_coupling(
    factors: Factors, reduced: np.ndarray, coupling_rows: List[T], load_of: Callable[[T], Load]
) -> np.ndarray:
    """Return the reduced solution of the tree's system, with the coupling rows added to it.

    `load_of` gives the load of a unit force along a row.
    """
    solution = Variable(reduced)
    done: Column[tuple[np.ndarray, Value]] = Column(coupling_rows.capacity)
    with coupling_rows.each() as (position, item):
        row, (weight, target) = factors.reduce(load_of(item)), item[1:3]
        response = Variable(factors.inverses * row)
        done.like((response.get(), weight))
        with loop(position) as earlier:
            other, gain = done[earlier]
            response.set(response.get() - other * (sp.long_dot(other, row) * gain))
        direction, before = response.get(), solution.get()
        gain = weight / (1.0 + weight * sp.long_dot(direction, row))
        solution.set(before + direction * (gain * (target - sp.long_dot(row, before))))
        done[position] = (direction, gain)
    return solution.get()
