"""A mesh's convex hull as a table that gives its furthest vertex along any direction.

A direction is multiplied by the hull's extents, which spreads the vertices of a long hull evenly.
It is then scaled to lie on the octahedron |x| + |y| + |z| = 1. Each half of that is a square in the
coordinates x + y and x - y, and is cut into cells. A cell lists every vertex that can be the
furthest along one of its directions, and most cells have so few that one vector holds them all.
"""

import math
from dataclasses import dataclass

import mujoco
import numpy as np

CHUNK_WIDTH = 8
CHUNK = np.dtype([*((name, "f4", CHUNK_WIDTH) for name in "xyz"), ("vertex", "i4", CHUNK_WIDTH)])
# Cell n's first chunk is chunk n. Any others are a stretch after those of all cells.
CELL = np.dtype([("start", "i4"), ("count", "i4")])
_CORNERS_AND_MIDDLE = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]])
_VERTICES_IN_A_CELL = 2
# A vertex of a large flat face is in many cells. These bound the work of cutting the cells again.
_FEW_ENTRIES = 50_000
_ENTRIES_PER_VERTEX = 5
_THINNEST = 1e-3  # of the longest extent


@dataclass(frozen=True)
class SupportTable:
    """The `CELL` and `CHUNK` tables of a hull.

    Attributes:
        side: The number of cells along one side of a square.
        extents: The factors [3] for a direction.
    """

    cells: np.ndarray
    chunks: np.ndarray
    side: int
    extents: np.ndarray


def hull_size(model: mujoco.MjModel, mesh: int) -> int:
    """Return the number of vertices on a mesh's convex hull, or zero if MuJoCo has made none."""
    start = model.mesh_graphadr[mesh]
    return int(model.mesh_graph[start]) if start >= 0 else 0


def support_table(vertices: np.ndarray, labels: np.ndarray) -> SupportTable:
    """Return the table of the `vertices` [V, 3]. A chunk holds their `labels` [V] beside them."""
    extents = np.ptp(vertices, axis=0)
    extents = np.maximum(extents / extents.max(), _THINNEST)
    wanted = math.sqrt(len(vertices) / (2 * _VERTICES_IN_A_CELL))
    most_entries = max(_FEW_ENTRIES, _ENTRIES_PER_VERTEX * len(vertices))
    side, cells = 1, np.repeat([0, 1], len(vertices))
    listed = np.tile(np.arange(len(vertices)), 2)
    # From two cells a side on, the octahedron's edges cross a cell only from corner to corner.
    while side < max(2, wanted) and len(listed) <= most_entries:
        cells, listed = _quartered(side, cells, listed)
        side *= 2
        is_kept = _can_be_furthest(side, cells, vertices[listed] / extents)
        cells, listed = cells[is_kept], listed[is_kept]
    table, chunks = _chunks(vertices, cells, listed)
    chunks["vertex"] = labels[chunks["vertex"]]
    return SupportTable(table, chunks, side, extents)


def _quartered(side: int, cells: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of a grid that is twice as fine, in the order of their cells."""
    row, column = np.divmod(cells, side)
    finer = (4 * side * row + 2 * column)[:, None] + [0, 1, 2 * side, 2 * side + 1]
    order = finer.ravel().argsort(kind="stable")
    return finer.ravel()[order], listed[order // 4]


def _directions(side: int) -> np.ndarray:
    """Return the directions at the corners and the middle of each cell, [cells, 5, 3]."""
    is_lower, *place = np.unravel_index(np.arange(2 * side * side), (2, side, side))
    p, q = ((np.transpose(place)[:, None] + _CORNERS_AND_MIDDLE) * (2 / side) - 1).T
    z = (1 - np.maximum(abs(p), abs(q))) * (1 - 2 * is_lower)
    return np.array([(p + q) / 2, (p - q) / 2, z]).T


def _can_be_furthest(side: int, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return which entries to keep. One can go if another is further at all corners of the cell."""
    directions = _directions(side).swapaxes(0, 1)
    heights = np.array([np.einsum("ni,ni->n", each[cells], points) for each in directions])
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    is_kept = np.ones(len(cells), bool)
    for along in heights:
        is_top = along == np.maximum.reduceat(along, starts)[cells]
        rivals = np.maximum.reduceat(np.arange(len(cells)) * is_top, starts)
        is_kept &= (heights[:4] >= heights[:4, rivals][:, cells]).any(axis=0)
    return is_kept


def _chunks(
    vertices: np.ndarray, cells: np.ndarray, listed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return both tables. A chunk that is not full ends with other vertices, which do no harm."""
    sizes = np.bincount(cells)
    table = np.zeros(len(sizes), CELL)
    table["count"] = (sizes - 1) // CHUNK_WIDTH
    table["start"] = len(sizes) + table["count"].cumsum() - table["count"]
    rank, place = np.divmod(np.arange(len(cells)) - (sizes.cumsum() - sizes)[cells], CHUNK_WIDTH)
    memory = np.zeros((len(sizes) + table["count"].sum() + 1) * CHUNK.itemsize, np.uint8)
    # A chunk that is aligned fills two lines of the cache, and not three.
    start = -memory.ctypes.data % CHUNK.itemsize
    chunks = memory[start:][: len(memory) - CHUNK.itemsize].view(CHUNK)
    chunks["vertex"][np.where(rank, table["start"][cells] + rank - 1, cells), place] = listed
    chunks["x"], chunks["y"], chunks["z"] = vertices.T[:, chunks["vertex"]]
    return table, chunks
