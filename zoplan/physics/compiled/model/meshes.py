"""Convex hulls as tables, on which a kernel climbs from vertex to vertex."""

import functools
import itertools

import mujoco
import numpy as np

SEED_STEPS = 4
"""Directions are rounded to whole numbers from -4 to 4, with the largest entry at an end."""
SEEDS = (2 * SEED_STEPS + 1) ** 3
_WIDEST_VECTOR = 16


def hull_size(model: mujoco.MjModel, mesh: int) -> int:
    """The number of vertices on a mesh's convex hull, or zero if MuJoCo has made none."""
    start = model.mesh_graphadr[mesh]
    return int(model.mesh_graph[start]) if start >= 0 else 0


def hull_table(model: mujoco.MjModel, mesh: int) -> np.ndarray:
    """Columns of a vertex's x, y and z, and as int32 where its neighbours begin and end, [5, n].

    The first `SEEDS` columns hold the vertex that is furthest along each rounded direction. Every
    column is a vertex of the hull, so reading past the end of a list does no harm.
    """
    graph = model.mesh_graph[model.mesh_graphadr[mesh] :]
    count, faces = graph[:2]
    numbers = graph[2 + count : 2 + 2 * count]
    edges = graph[2 + 2 * count : 2 + 3 * (count + faces)]
    return _table(model.mesh_vert[model.mesh_vertadr[mesh] + numbers].tobytes(), edges.tobytes())


@functools.lru_cache(maxsize=256)  # any edit of a model asks for its hulls again
def _table(vertex_bytes: bytes, edge_bytes: bytes) -> np.ndarray:
    vertices = np.frombuffer(vertex_bytes, np.float32).reshape(-1, 3)
    edges = np.frombuffer(edge_bytes, np.int32)  # each vertex's neighbours, and then -1
    ends = np.flatnonzero(edges < 0)[: len(vertices)] - np.arange(len(vertices))
    bounds = (SEEDS + np.array([[0, *ends[:-1]], ends])).astype(np.int32)
    steps = range(-SEED_STEPS, SEED_STEPS + 1)
    directions = np.array(list(itertools.product(steps, repeat=3)), np.float32)
    is_used, seeds = np.abs(directions).max(axis=1) == SEED_STEPS, np.zeros(SEEDS, int)
    parts = np.array_split(directions[is_used], 1 + len(vertices) // 10_000)
    seeds[is_used] = np.concatenate([(part @ vertices.T).argmax(axis=1) for part in parts])
    listed = np.concatenate([seeds, edges[edges >= 0], np.zeros(_WIDEST_VECTOR, int)])
    table = np.vstack([vertices.T.view(np.int32), bounds])
    return np.ascontiguousarray(table[:, listed])
