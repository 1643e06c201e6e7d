"""Uses trimesh to read the meshes that MuJoCo cannot, such as COLLADA files."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FACES = 4000  # a file is simplified to about this many faces
_FEW_FACES = 200  # no surface is simplified to fewer faces than this


class Surface(NamedTuple):
    """Triangles of one colour. `colour` is RGBA, or empty if the file gives none."""

    vertices: np.ndarray
    faces: np.ndarray
    colour: np.ndarray


def read_surfaces(path: Path) -> list[Surface]:
    """Return a file's surfaces, in metres and with each node in its place.

    Raises `ValueError` if the file is unreadable. COLLADA's up axis is ignored, since ROS and
    Pinocchio ignore it and URDFs rely on that.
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
            mesh = scene.geometry[name]
            if isinstance(mesh, trimesh.Trimesh) and len(mesh.faces):
                by_colour.setdefault(_colour(mesh.visual), []).append(_triangles(mesh, place))
    except Exception as error:  # each of trimesh's readers raises its own kinds of error
        raise ValueError(f"{path} is not a mesh in a known format: {error}") from None
    surfaces = [_surface(np.vstack(parts), colour) for colour, parts in by_colour.items()]
    surfaces = [surface for surface in surfaces if len(surface.faces)]
    if not surfaces:
        raise ValueError(f"{path} is damaged, or has no triangles.")
    return surfaces


def _colour(visual: Any) -> tuple[float, ...]:
    """Return a visual's RGBA colour, or () if it has none. A texture counts as its mean colour."""
    if not visual.defined:
        return ()
    material = getattr(visual, "material", visual)
    rgba = material.main_color / 255
    if (image := getattr(material, "baseColorTexture", None)) is not None:
        rgba[:3] *= np.asarray(image.convert("RGB")).mean(axis=(0, 1)) / 255
    return (*rgba[:3], rgba[3] or 1.0)  # exporters disagree on which end is opaque


def _triangles(mesh: Any, place: np.ndarray) -> np.ndarray:
    """Return a mesh's triangles in metres, [faces, 3, 3].

    trimesh reports COLLADA's unit as "0.001 * meters", and does not apply it.
    """
    unit = float(mesh.units.partition("*")[0]) if "*" in (mesh.units or "") else 1.0
    points = unit * (mesh.vertices @ place[:3, :3].T + place[:3, 3])
    return points[mesh.faces[:, ::-1] if np.linalg.det(place) < 0 else mesh.faces]


def _surface(triangles: np.ndarray, colour: tuple[float, ...]) -> Surface:
    """Return the valid triangles as a surface, which stores each shared vertex once."""
    triangles = triangles[np.isfinite(triangles).all(axis=(1, 2))].astype(np.float32)
    sides = triangles[:, 1:] - triangles[:, :1]
    triangles = triangles[np.cross(sides[:, 0], sides[:, 1]).any(axis=1)]
    vertices, faces = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    return Surface(vertices, faces.reshape(-1, 3), np.array(colour))


def simplified(surfaces: list[Surface]) -> list[Surface]:
    """Return the surfaces with so few triangles that a model stays quick to copy and record."""
    import fast_simplification

    share = _FACES / sum(len(surface.faces) for surface in surfaces)
    found = []
    for vertices, faces, colour in surfaces:
        count = max(_FEW_FACES, int(share * len(faces)))
        if count < len(faces):
            size = float(np.ptp(vertices))  # the simplifier's tolerances are absolute
            vertices, faces = fast_simplification.simplify(
                vertices / size, faces, target_count=count
            )
            vertices = vertices * size
        found.append(Surface(vertices, faces, colour))
    return found
