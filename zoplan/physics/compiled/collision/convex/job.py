"""The memory through which a kernel and the convex collider talk. Each thread has its own.

All poses, axes and contacts in it are in the second geom's frame.
"""

from collections.abc import Iterable

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.foreign import peek_lanes, poke_lanes
from zoplan.physics.compiled.codegen.symbols import Value, select

LANES = 8
"""The collider takes this many lanes at a time, whatever the processor and the kernel."""
MOST_LANES = 16
MOST_POINTS = 4
POLYGON_ROOM = 1024
NUMBER = np.dtype([("value", "f8")])
ASK_MUJOCO = -1
"""The `count` of a lane whose case is too unusual for the convex collider."""

# Each of these fields has one row for each of its numbers, and one column for each lane.
_ROWS = {
    "wanted": 1,  # 1 in the lanes that need an answer, else 0
    "pose": 18,  # the first geom's position and rotation matrix, and then the sizes of both
    # The axis leads from the first geom to the second, and is both given and returned. Its length
    # is 1 while they are apart, and at most 0.5 if they overlap or nothing is known.
    "axis": 3,
    "gap": 1,  # how far apart they are at least
    "count": 1,
    "normal": 3,
    "points": 4 * MOST_POINTS,  # the distance and the position of each contact
}
JOB = np.dtype(
    [(name, "f8", (rows, MOST_LANES)) for name, rows in _ROWS.items()]
    + [
        ("geoms", "i8", 2),  # the addresses of their `GEOM` records
        ("lanes", "i8"),
        ("margin", "f8"),  # geoms that are further apart need no contact
        ("detection", "f8"),  # MuJoCo inflates the two geoms by this much between them
        # These follow the model's options. With no iterations, only MuJoCo can find a contact.
        ("tolerance", "f8"),
        ("iterations", "i8"),
        ("finds_several", "i8"),
        ("polygon", "f8", (3, POLYGON_ROOM)),  # only the collider uses this
    ]
)


def offset(name: str, row: int = 0) -> int:
    """Return where a field, or one of its rows, begins in a `JOB`, in bytes."""
    assert JOB.fields is not None
    return int(JOB.fields[name][1]) + row * 8 * MOST_LANES


def row_offsets(name: str) -> list[int]:
    """Return where each row of a field begins."""
    return [offset(name, row) for row in range(_ROWS[name])]


def read_rows(columns: Value, name: str) -> np.ndarray:
    """Return a field's numbers for a vector of lanes.

    `columns` is the job's address, plus 8 times the first of those lanes.
    """
    return sp.vector(peek_lanes(columns + row) for row in row_offsets(name))


def write_rows(columns: Value, name: str, values: Iterable[Value], lanes: Value = True) -> None:
    """Write a field's numbers in some of a vector's lanes."""
    for row, value in zip(row_offsets(name), values, strict=True):
        poke_lanes(columns + row, select(lanes, value, peek_lanes(columns + row)))
