"""The convex hulls of meshes, as MuJoCo has computed them."""

from dataclasses import dataclass

import mujoco
import numpy as np


@dataclass(frozen=True)
class Hull:
    """The `vertices` [V, 3] of a mesh's convex hull, its `faces` in order, and their `normals`."""

    vertices: np.ndarray
    faces: list[list[int]]
    normals: np.ndarray


def hull_size(model: mujoco.MjModel, mesh: int) -> int:
    """The number of vertices on a mesh's convex hull."""
    start = model.mesh_vertadr[mesh]
    return int((model.mesh_polymapnum[start : start + model.mesh_vertnum[mesh]] > 0).sum())


def read_hull(model: mujoco.MjModel, mesh: int) -> Hull:
    """The hull that MuJoCo has computed."""
    rows = slice(model.mesh_polyadr[mesh], model.mesh_polyadr[mesh] + model.mesh_polynum[mesh])
    spans = zip(model.mesh_polyvertadr[rows], model.mesh_polyvertnum[rows], strict=True)
    listed = model.mesh_polyvert
    faces = [listed[start : start + count].tolist() for start, count in spans]
    number = {vertex: i for i, vertex in enumerate(sorted({v for face in faces for v in face}))}
    return Hull(
        model.mesh_vert[model.mesh_vertadr[mesh] + np.array(list(number), int)].astype(float),
        [[number[vertex] for vertex in face] for face in faces],
        model.mesh_polynormal[rows].copy(),
    )


def hull_bytes(model: mujoco.MjModel, mesh: int) -> bytes:
    """All that `read_hull` reads, in a small part of its time."""
    start, first = model.mesh_vertadr[mesh], model.mesh_polyadr[mesh]
    rows = slice(first, first + model.mesh_polynum[mesh])
    sizes, listed = model.mesh_polyvertnum[rows], model.mesh_polyvertadr[first]
    vertices = model.mesh_vert[start : start + model.mesh_vertnum[mesh]]
    faces = model.mesh_polyvert[listed : listed + sizes.sum()]
    return vertices.tobytes() + sizes.tobytes() + faces.tobytes()
