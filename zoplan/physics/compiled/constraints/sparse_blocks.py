"""Symmetric matrices of 3 x 3 blocks, whose zero blocks are found anew in every step."""

from collections.abc import Iterable

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Array, Matrix, Variable, pick
from zoplan.physics.compiled.codegen.program import Kind
from zoplan.physics.compiled.codegen.symbols import Value, loop, when


class Pattern:
    """Which blocks below the diagonal are not zero, in a matrix of `size` x `size` blocks."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._marks, self._columns = (Array(size * size, object(), Kind.INDEX) for _ in range(2))
        self._counts = Array(size, object(), Kind.INDEX)

    def reset(self, always: Iterable[tuple[int, int]]) -> None:
        """Clear the pattern, except for the blocks at the (row, column) pairs in `always`."""
        marks = np.zeros((self.size, self.size), int)
        marks[tuple(np.array(list(always)).T)] = 1
        with loop(self.size) as row, loop(row) as column:
            at = row * self.size + column
            self._marks[at] = pick(marks.ravel().tolist(), at)

    def mark(self, row: Value, column: Value) -> None:
        """Add a block."""
        self._marks[row * self.size + column] = 1

    def fill_in(self) -> None:
        """List each row's blocks, with those that the elimination of later rows will add."""
        with loop(self.size) as back:
            row, count = self.size - 1 - back, Variable[Value](0)
            with loop(row) as column, when(self._marks[row * self.size + column] > 0):
                self._columns[row * self.size + count.get()] = column
                count.set(count.get() + 1)
            self._counts[row] = count.get()
            # The last column is eliminated first, and passes the others on in its turn.
            with loop(count.get() - 1) as k:
                self.mark(self.column(row, count.get() - 1), self.column(row, k))
            self._columns[row * self.size + count.get()] = row

    def count(self, row: Value) -> Value:
        """Return the number of a row's blocks before its diagonal."""
        return self._counts[row]

    def column(self, row: Value, k: Value) -> Value:
        """Return the column of a row's k-th block, in rising order. The diagonal comes last."""
        return self._columns[row * self.size + k]


class Blocks:
    """The values of a matrix with a `Pattern`. Only the pattern's blocks mean anything."""

    def __init__(self, pattern: Pattern) -> None:
        self._size, self._values = pattern.size, Matrix(pattern.size**2, 9)
        self.entries = self._values.entries

    def __getitem__(self, at: tuple[Value, Value]) -> np.ndarray:
        return self._values[at[0] * self._size + at[1]].reshape(3, 3)

    def __setitem__(self, at: tuple[Value, Value], block: np.ndarray) -> None:
        self._values[at[0] * self._size + at[1]] = block.ravel()

    def set_lower(self, diagonal: Value, block: np.ndarray) -> None:
        """Write the lower triangle of a block on the diagonal. Nothing reads its upper one."""
        for i, j in zip(*np.tril_indices(3), strict=True):
            self.entries[diagonal * (9 * self._size + 9) + int(3 * i + j)] = block[i, j]

    def place(self, row: int, column: int) -> int:
        """Return the index in `entries` of the number at a scalar row and column."""
        return (row // 3 * self._size + column // 3) * 9 + row % 3 * 3 + column % 3


def plus_product(start: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return `start + a @ b.T`, computed as chains of fused multiply-adds."""
    sums = [sum(row * other, start[i, j]) for i, row in enumerate(a) for j, other in enumerate(b)]
    return sp.vector(sums).reshape(start.shape)


def solve_in_place(pattern: Pattern, matrix: Blocks, vector: Matrix) -> None:
    """Replace `vector` [size, 3] by the solution. The LDL' factors overwrite the matrix."""
    pivots = Matrix(pattern.size, 6)
    with loop(pattern.size) as back:
        row = pattern.size - 1 - back
        pivots[row] = factors = _factored(matrix[row, row])
        vector[row] = reduced = _forward(factors, vector[row])
        with loop(pattern.count(row)) as k:
            column = pattern.column(row, k)
            matrix[row, column] = block = _forward(factors, matrix[row, column])
            scaled = -block.T * factors[3:]
            vector[column] = plus_product(vector[column][None], reduced[None], scaled)[0]
            matrix.set_lower(column, plus_product(matrix[column, column], scaled, block.T))
            with loop(k) as earlier:
                other = pattern.column(row, earlier)
                matrix[column, other] = plus_product(
                    matrix[column, other], scaled, matrix[row, other].T
                )
    with loop(pattern.size) as row:
        rest = Variable(vector[row])
        with loop(pattern.count(row)) as k:
            column = pattern.column(row, k)
            rest.set(rest.get() - matrix[row, column] @ vector[column])
        l10, l20, l21, *inverses = pivots[row]
        x, y, z = rest.get() * sp.vector(inverses)
        y = y - l21 * z
        vector[row] = sp.vector([x - l20 * z - l10 * y, y, z])


def _factored(block: np.ndarray) -> np.ndarray:
    """Factor a block as LDL', from its lower triangle.

    Return the three entries of L below its diagonal, and the inverses of D.
    """
    first = 1.0 / block[0, 0]
    l10, l20 = block[1, 0] * first, block[2, 0] * first
    second, coupling = 1.0 / (block[1, 1] - l10 * block[1, 0]), block[2, 1] - l20 * block[1, 0]
    l21 = coupling * second
    third = 1.0 / (block[2, 2] - l20 * block[2, 0] - l21 * coupling)
    return sp.vector([l10, l20, l21, first, second, third])


def _forward(factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the inverse of L times a vector or a block."""
    l10, l20, l21 = factors[:3]
    second = rows[1] - rows[0] * l10
    return np.array([rows[0], second, rows[2] - rows[0] * l20 - second * l21], object)
