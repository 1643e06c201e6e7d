"""Height fields as tables: the corners of each cell, and the highest point of blocks of cells."""

import functools

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import searches_precisely

MOST_NODES = 2**24
"""A row's number is a float32. A larger field is listed as its bounding box."""
SPANS = 1024
"""A geom that spans this many cells is compared with the highest point of the whole field."""

TERRAIN = np.dtype(
    [
        # Addresses of tables [rows, 4]. Heights are as in `hfield_data`.
        ("cells", "i8"),  # for each node: its height, and the next ones along x, along y and both
        ("blocks", "i8"),  # the same, for the highest points of blocks of 2, 4, 8... cells squared
        ("levels", "i8"),  # by span: its first row in `blocks`, blocks per cell, and per line
        ("mat", "f8", (3, 3)),  # in the frame that carries it
        ("size", "f8", 4),
        ("spacing", "f8", 2),
        ("counts", "f8", 2),  # of cells, along x and y
        ("last_cell_row", "f4"),
        ("last_block_row", "f4"),
        ("least_cosine", "f4"),  # of a contact's normal with a prism's top, for it to be on the top
        ("is_plain", "f4"),  # 1 unless only MuJoCo's own collider knows the contacts
    ],
    align=True,
)


class Terrain:
    """The tables of a height field's geom, whose rotation is `mat`.

    Attributes:
        address: Of a `TERRAIN`, for as long as this object lives.
    """

    def __init__(self, model: mujoco.MjModel, geom: int, mat: np.ndarray) -> None:
        field = model.geom_dataid[geom]
        rows, columns = int(model.hfield_nrow[field]), int(model.hfield_ncol[field])
        heights = model.hfield_data[model.hfield_adr[field] :][: rows * columns]
        is_plain = (
            heights.size <= MOST_NODES
            and 0 <= heights.min() <= heights.max() <= 1
            and not model.opt.disableflags & mujoco.mjtDisableBit.mjDSBL_MULTICCD
            and searches_precisely(model.opt)
        )
        if heights.size > MOST_NODES:
            heights, rows, columns = np.full(4, heights.max()), 2, 2
        self._tables = cells, blocks, _ = _tables(heights.tobytes(), columns)
        size, counts = model.hfield_size[field], np.array([columns - 1, rows - 1])
        addresses = (table.ctypes.data for table in self._tables)
        grid = (size, 2 * size[:2] / counts, counts, len(cells) - 1, len(blocks) - 1)
        least_cosine = max(1e-5, model.opt.ccd_tolerance**0.5)
        self._record = np.array([(*addresses, mat, *grid, least_cosine, is_plain)], TERRAIN)
        self.address: int = self._record.ctypes.data


@functools.lru_cache(maxsize=4)  # any edit of a model asks for its tables again
def _tables(height_bytes: bytes, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = _squares(np.frombuffer(height_bytes, np.float32).reshape(-1, columns))
    highest, parts, width = _highest(cells), list[np.ndarray](), 1
    levels = np.zeros((SPANS + 1, 4), np.float32)
    while highest.size > 1:
        highest, width = _highest(_squares(highest, 2)), 2 * width
        # A stretch whose ends are at most `width` cells apart lies in two blocks.
        shortest = width // 2 + 1 if parts else 0
        levels[shortest:, :3] = sum(map(len, parts)), 1 / width, highest.shape[1]
        parts.append(_squares(highest).reshape(-1, 4))
    blocks = np.concatenate(parts)
    levels[SPANS] = len(blocks) - 1, 1 / width, 1, 0
    return cells.reshape(-1, 4), blocks, levels


def _squares(grid: np.ndarray, step: int = 1) -> np.ndarray:
    """Return every `step`-th entry with its neighbours, [rows, columns, 4]. The rim repeats."""
    padded, (rows, columns) = np.pad(grid, (0, 1), "edge"), grid.shape
    shifted = [padded[y : y + rows : step, x : x + columns : step] for y in (0, 1) for x in (0, 1)]
    return np.stack(shifted, axis=-1)


def _highest(squares: np.ndarray) -> np.ndarray:
    return functools.reduce(np.maximum, np.moveaxis(squares, -1, 0))
