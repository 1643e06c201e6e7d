"""One lane's column of a `JOB`, as the convex collider reads and writes it."""

from collections.abc import Iterable

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import poke, scalar_record
from zoplan.physics.compiled.codegen.scalars import as_real, scalar
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.collision.convex.job import ASK_MUJOCO, NUMBER, offset, row_offsets


def read_column(column: Value, name: str) -> np.ndarray:
    """Return one lane's numbers of a field. `column` is the job's address plus 8 times the lane."""
    rows = row_offsets(name)
    return sp.vector(scalar_record(column + row, NUMBER, changes=True).value for row in rows)


def _write_column(column: Value, name: str, values: Iterable[Value]) -> None:
    """Write one lane's numbers of a field, from its first row on."""
    for row, value in zip(row_offsets(name), values, strict=False):
        poke(column + row, value)


class Answer:
    """The contacts of one lane. There are none at first, and `finish` writes how many there are."""

    def __init__(self, column: Value) -> None:
        self._column = column
        self._count = scalar(0)

    @property
    def asks_mujoco(self) -> Value:
        """Whether the lane has been left to MuJoCo."""
        return self._count.get() < 0

    def ask_mujoco(self) -> None:
        """Leave the lane to MuJoCo's own collider."""
        self._count.set(ASK_MUJOCO)

    def begin(self, normal: np.ndarray) -> None:
        """Drop any contacts so far, and give the normal of the new ones."""
        self._count.set(0)
        _write_column(self._column, "normal", normal)

    def add(self, distance: Value, pos: np.ndarray) -> None:
        """Add a contact."""
        stride = offset("points", 4) - offset("points")
        _write_column(self._column + self._count.get() * stride, "points", [distance, *pos])
        self._count.set(self._count.get() + 1)

    def finish(self) -> None:
        """Write the number of contacts."""
        _write_column(self._column, "count", [as_real(self._count.get())])
