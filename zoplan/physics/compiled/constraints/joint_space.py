"""The Newton system `M + J' D J` in joint space, for steps in which moving bodies touch a lot.

Its cost depends on the number of pairs of bodies in contact, and not on the contacts of each pair.
It is sparse along the tree, and fills in only between the limbs that a contact joins.
"""

import itertools
from collections.abc import Callable

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Array, Matrix, Variable, pick
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.scalars import choose, one_if
from zoplan.physics.compiled.codegen.symbols import Value, invert, leave_if, loop, when
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.constraints.sparse_blocks import (
    Blocks,
    Pattern,
    plus_product,
    solve_in_place,
)
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.articulated import Inertia, Row
from zoplan.physics.compiled.smooth.kinematics import JOINT, Kinematics

LinkCost = Callable[[Value], tuple[np.ndarray, np.ndarray]]
"""Maps a link's number to its wrench [6] and stiffness [6, 6] about the upper body's pivot."""
_SLIDES = sp.snap(np.eye(6)[3:])  # the motions of a free joint's first three degrees of freedom


def _positions(m: Description) -> list[int]:
    """Return the matrix row of each degree of freedom.

    Each tree starts a block, and the smallest trees come first. They are eliminated last, so an
    object causes no fill-in between all the fingers that hold it.
    """
    roots = [*np.flatnonzero(m.dof_parentid < 0).tolist(), m.nv]
    positions, start = [0] * m.nv, 0
    for first, end in sorted(itertools.pairwise(roots), key=lambda tree: tree[1] - tree[0]):
        positions[first:end] = range(start, start + end - first)
        start += -(-(end - first) // 3) * 3
    return positions


class JointSpace:
    """The Newton system in joint space. It is built once a step, after the links are known.

    Args:
        ties: The Jacobians [nv] of the other constraints that may join degrees of freedom.
    """

    def __init__(
        self, kin: Kinematics, mass: Inertia, links: Links, ties: list[np.ndarray]
    ) -> None:
        m, self._kin, self.links = kin.m, kin, links
        self._at = _positions(m)
        self._dofs = {position: dof for dof, position in enumerate(self._at)}
        size = max(self._at) // 3 + 1
        self._parents = [-1] * (3 * size)
        for dof, parent in enumerate(m.dof_parentid):
            self._parents[self._at[dof]] = self._at[parent] if parent >= 0 else -1
        self._pattern = Pattern(size)
        self._mass = Blocks(self._pattern)
        longest = 2 * max(len({self._at[d] // 3 for d in m.chain(dof)}) for dof in range(m.nv))
        # Each link has a run of blocks here in falling order, with the motions [3, 6] of their
        # rows. A stretch is the start of that run, its length, and `_loose_block`.
        self._stretches = Matrix(links.capacity, 3, Kind.INDEX)
        self._blocks = Array(links.capacity * longest, object(), Kind.INDEX)
        self._motions = Matrix(3 * links.capacity * longest, 6)
        self._joints = Matrix(3 * size, 9)  # an axis and a pivot
        with when(invert(links.are_few())):
            for dof, position in enumerate(self._at):
                self._joints[position] = np.concatenate([kin.axes[dof], kin.pivots[dof]])
            groups = [*map(m.chain, range(m.nv)), *map(sp.nonzero, ties)]
            joined = ({self._at[dof] // 3 for dof in group} for group in groups)
            self._pattern.reset({(a, b) for g in joined for a in g for b in g if a >= b})
            self._follow_links()
            self._pattern.fill_in()
            self._fill_mass(mass)

    def _follow_links(self) -> None:
        """List the joints between each link's bodies, and mark their blocks in the pattern.

        This climbs from both bodies to where their chains meet. Joints above that move them as one.
        """
        links, count, places = self.links, Variable[Value](0), [-1, *self._at]
        with loop(links.count.get()) as link:
            upper, lower = (pick(places, dof + 1) for dof in links.ends[link])
            ends, start, last = Variable((upper, lower)), count.get(), Variable[Value](-1)
            upper_point, lower_point = self._joints[upper][6:], Variable(sp.zeros(3))
            with when(lower >= 0):
                lower_point.set(self._joints[lower][6:] + links.steps[link])
            with loop(len(self._parents)):
                a, b = ends.get()
                leave_if((a <= b) & (b <= a))
                joint = Variable((a, 1.0, upper_point))
                with when(a > b):
                    ends.set((pick(self._parents, a), b))
                with when(a < b):
                    joint.set((b, -1.0, lower_point.get()))
                    ends.set((a, pick(self._parents, b)))
                position, sign, point = joint.get()
                block = position // 3
                with when((block < last.get()) | (last.get() < 0)):
                    entry = count.get()
                    self._blocks[entry] = block
                    for k in range(3):
                        self._motions[entry * 3 + k] = sp.zeros(6)
                    with loop(entry - start) as earlier:
                        self._pattern.mark(self._blocks[start + earlier], block)
                    count.set(entry + 1)
                    last.set(block)
                axis, pivot = np.split(self._joints[position], [6])
                row = (count.get() - 1 - block) * 3 + position
                self._motions[row] = sp.motion_at(axis, point - pivot) * sign
            loose = self._loose_block(upper, lower)
            self._stretches[link] = (start, count.get() - start - 2 * one_if(loose >= 0), loose)

    def _loose_block(self, upper: Value, lower: Value) -> Value:
        """Return the first block of the upper body's free joint, if its two end the run. Else -1.

        Such a body is mostly an object that is held. Its motions are mostly zeros, which saves half
        of the link's work.
        """
        m, blocks = self._kin.m, [-1] * len(self._parents)
        for dof in m.jnt_dofadr[m.jnt_type == JOINT.mjJNT_FREE.value]:
            blocks[self._at[dof + 5]] = self._at[dof] // 3
        return choose((lower < 0) | (lower > upper), pick(blocks, upper), -1)

    def _fill_mass(self, mass: Inertia) -> None:
        """Compute the mass matrix by the composite rigid body algorithm."""
        kin, pattern, matrix = self._kin, self._pattern, self._mass
        with loop(pattern.size) as row, loop(pattern.count(row) + 1) as k:
            matrix[row, pattern.column(row, k)] = sp.zeros(3, 3)
        momenta, below = Matrix(3 * pattern.size, 6), [sp.zeros(6, 6) for _ in self._at]
        dof: Value
        for dof in reversed(range(kin.m.nv)):
            composite = below[dof] + mass.bodies(dof)
            momenta[self._at[dof]] = composite @ kin.axes[dof]
            if (parent := kin.m.dof_parentid[dof]) >= 0:
                below[parent] = below[parent] + sp.inertia_before(composite, kin.steps[dof])
        every = range(3 * pattern.size)
        with loop(kin.m.nv) as dof:
            position = pick(self._at, dof)
            momentum, own, above = momenta[position], self._joints[position], Variable(position)
            start = pick([matrix.place(row, 0) for row in every], position)
            with loop(kin.m.nv):
                other = above.get()
                leave_if(other < 0)
                axis, pivot = np.split(self._joints[other], [6])
                place = start + pick([matrix.place(0, column) for column in every], other)
                matrix.entries[place] = sp.power(sp.motion_at(axis, own[6:] - pivot), momentum)
                above.set(pick(self._parents, other))
        for position in every:
            place, dof = matrix.place(position, position), self._dofs.get(position)
            matrix.entries[place] = (
                1.0 if dof is None else matrix.entries[place] + mass.diagonal[dof]
            )

    def solve(
        self, diagonal: np.ndarray, rows: list[Row], forces: np.ndarray, cost_of: LinkCost
    ) -> np.ndarray:
        """Return qacc, with a `diagonal`, `rows` and the links added to the mass matrix."""
        pattern, at = self._pattern, self._at
        matrix, vector = Blocks(pattern), Matrix(pattern.size, 3)
        with loop(pattern.size) as row, loop(pattern.count(row) + 1) as k:
            column = pattern.column(row, k)
            matrix[row, column] = self._mass[row, column]
        added = {(dof, dof): diagonal[dof] for dof in sp.nonzero(diagonal)}
        for jacobian, weight in rows:
            for i, j in itertools.product(sp.nonzero(jacobian), repeat=2):
                if at[i] >= at[j]:
                    added[i, j] = added.get((i, j), 0.0) + jacobian[i] * weight * jacobian[j]
        for (i, j), value in added.items():
            place = matrix.place(at[i], at[j])
            matrix.entries[place] = matrix.entries[place] + value
        for position in range(3 * pattern.size):
            vector.entries[position] = (
                forces[self._dofs[position]] if position in self._dofs else 0.0
            )
        with loop(self.links.count.get()) as link:
            self._add_link(matrix, vector, link, *cost_of(link))
        solve_in_place(pattern, matrix, vector)
        return sp.vector(vector.entries[position] for position in at)

    def _add_link(
        self, matrix: Blocks, vector: Matrix, link: Value, wrench: np.ndarray, stiffness: np.ndarray
    ) -> None:
        def motions(entry: Value) -> np.ndarray:
            return np.array([self._motions[entry * 3 + k] for k in range(3)])

        def add_row(block: Value, own: np.ndarray) -> np.ndarray:
            """Add a block's force and its diagonal part. Return the wrenches of its motions."""
            vector[block] = plus_product(vector[block][None], wrench[None], own)[0]
            forces = own @ stiffness
            matrix.set_lower(block, plus_product(matrix[block, block], forces, own))
            return forces

        def add(row: Value, column: Value, forces: np.ndarray, other: np.ndarray) -> None:
            matrix[row, column] = plus_product(matrix[row, column], forces, other)

        start, count, loose = self._stretches[link]
        with when(stiffness[3, 3] + stiffness[4, 4] + stiffness[5, 5] > 0.0):
            with loop(count) as k:
                row = self._blocks[start + k]
                forces = add_row(row, motions(start + k))
                with loop(count - k - 1) as later:
                    entry = start + k + 1 + later
                    add(row, self._blocks[entry], forces, motions(entry))
                with when(loose >= 0):
                    add(row, loose, forces, _SLIDES)
                    add(row, loose + 1, forces, self._turns(loose))
            with when(loose >= 0):
                add_row(loose, _SLIDES)
                add(loose + 1, loose, add_row(loose + 1, self._turns(loose)), _SLIDES)

    def _turns(self, block: Value) -> np.ndarray:
        """Return the motions [3, 6] of the turns of a free joint that begins at a block."""
        axes = (self._joints[block * 3 + 3 + k][:3] for k in range(3))
        return np.array([sp.spatial(axis, sp.zeros(3)) for axis in axes])
