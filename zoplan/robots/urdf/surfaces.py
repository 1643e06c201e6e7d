"""Meshes that MuJoCo cannot read, such as COLLADA's, through trimesh."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FACES, _FEW_FACES = 4000, 200  # of a file, and of a colour that is left as it is


class Surface(NamedTuple):
    """Triangles of one colour. `colour` is RGBA, or empty if the file gives none."""

    vertices: np.ndarray
    faces: np.ndarray
    colour: np.ndarray


def read_surfaces(path: Path) -> list[Surface]:
    """In metres, with each node in its place. Raises `ValueError`.

    COLLADA's up axis turns nothing, since ROS and Pinocchio ignore it and URDFs rely on that.
    """
    import trimesh  # slow to import, and most robots need none of it

    by_colour: dict[tuple[float, ...], list[np.ndarray]] = {}
    try:
        scene = trimesh.load_scene(path, process=False)
        if not scene.geometry and path.suffix.lower() == ".dae":
            # A broken material, such as one that lost its texture, takes its triangles with it.
            bare = re.sub(rb"(?s)<bind_material>.*?</bind_material>", b"", path.read_bytes())
            scene = trimesh.load_scene(io.BytesIO(bare), "dae", process=False)
        for node in scene.graph.nodes_geometry:
            place, name = scene.graph[node]
            if isinstance(mesh := scene.geometry[name], trimesh.Trimesh) and len(mesh.faces):
                by_colour.setdefault(_colour(mesh.visual), []).append(_triangles(mesh, place))
    except Exception as error:  # each of its readers fails in ways of its own
        raise ValueError(f"{path} is not a mesh in a known format: {error}") from None
    surfaces = [_surface(np.vstack(parts), colour) for colour, parts in by_colour.items()]
    if not (surfaces := [surface for surface in surfaces if len(surface.faces)]):
        raise ValueError(f"{path} is damaged, or has no triangles.")
    return surfaces


def _colour(visual: Any) -> tuple[float, ...]:
    """A texture gives its mean."""
    if not visual.defined:
        return ()
    material = getattr(visual, "material", visual)
    rgba = material.main_color / 255
    if (image := getattr(material, "baseColorTexture", None)) is not None:
        rgba[:3] *= np.asarray(image.convert("RGB")).mean(axis=(0, 1)) / 255
    return (*rgba[:3], rgba[3] or 1.0)  # exporters disagree on which end is opaque


def _triangles(mesh: Any, place: np.ndarray) -> np.ndarray:
    """[faces, 3, 3]. trimesh reports COLLADA's unit as "0.001 * meters", and does not apply it."""
    unit = float(mesh.units.partition("*")[0]) if "*" in (mesh.units or "") else 1.0
    points = unit * (mesh.vertices @ place[:3, :3].T + place[:3, 3])
    return points[mesh.faces[:, ::-1] if np.linalg.det(place) < 0 else mesh.faces]


def _surface(triangles: np.ndarray, colour: tuple[float, ...]) -> Surface:
    """With the corners that faces share stored once."""
    triangles = triangles[np.isfinite(triangles).all(axis=(1, 2))].astype(np.float32)
    sides = triangles[:, 1:] - triangles[:, :1]
    triangles = triangles[np.cross(sides[:, 0], sides[:, 1]).any(axis=1)]
    vertices, faces = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    return Surface(vertices, faces.reshape(-1, 3), np.array(colour))


def simplified(surfaces: list[Surface]) -> list[Surface]:
    """With few enough triangles that a model stays quick to copy and to record."""
    import fast_simplification

    share, found = _FACES / sum(len(surface.faces) for surface in surfaces), []
    for vertices, faces, colour in surfaces:
        if (count := max(_FEW_FACES, int(share * len(faces)))) < len(faces):
            size = float(np.ptp(vertices))  # its tolerances are absolute
            vertices, faces = fast_simplification.simplify(
                vertices / size, faces, target_count=count
            )
            vertices = vertices * size
        found.append(Surface(vertices, faces, colour))
    return found
