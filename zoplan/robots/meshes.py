"""A URDF's meshes, in forms that MuJoCo reads."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import mujoco
import numpy as np
from scipy.spatial import ConvexHull, QhullError

from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.packages import resolve

MAX_BYTES = 256 * 2**20
_NATIVE = (".stl", ".obj", ".msh")
_STL_VERTEX = re.compile(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)")
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def gather_meshes(
    robot: Element, folder: Path, package_dirs: Sequence[Path]
) -> tuple[dict[str, bytes], list[str]]:
    """The meshes' contents by the names that `robot` now has for them, and the visuals dropped."""
    assets: dict[str, bytes] = {}
    known: dict[tuple[str, bool], str | None] = {}
    dropped = []
    for link in robot.findall("link"):
        for part in [*link.findall("visual"), *link.findall("collision")]:
            if (mesh := part.find("geometry/mesh")) is None:
                continue
            key = name, collides = mesh.get("filename", ""), part.tag == "collision"
            if key not in known:
                try:
                    file, content = _read(resolve(name, folder, package_dirs), collides)
                    # MuJoCo tells meshes apart by their file names alone.
                    known[key] = unique = f"{len(assets)}_{re.sub(r'[^A-Za-z0-9_.]', '_', file)}"
                    assets[unique] = content
                except (OSError, ValueError) as error:
                    if collides:
                        cause = f"The collision mesh of link {link.get('name')!r}: {error}"
                        raise type(error)(cause) from None
                    known[key] = None
                    dropped.append(name.rpartition("/")[2])
            if (found := known[key]) is None:
                link.remove(part)
            else:
                mesh.set("filename", found)
    return assets, dropped


def _read(path: Path, collides: bool) -> tuple[str, bytes]:
    """A file name and content for MuJoCo. Only a collision mesh is worth converting."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than {MAX_BYTES // 2**20} MiB.")
    file = path.stem + path.suffix.lower()
    if file.endswith(_NATIVE) and _is_readable(file, content := path.read_bytes()):
        return file, content
    if not collides:
        raise ValueError(f"MuJoCo cannot read {path}.")
    return path.stem + ".obj", _hull_as_obj(_vertices(path), path)


def _is_readable(file: str, content: bytes) -> bool:
    name, spec = "mesh" + Path(file).suffix, mujoco.MjSpec()
    spec.add_mesh(name="mesh", file=name, inertia=mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL)
    spec.assets = {name: content}
    try:
        with quiet_mujoco():
            spec.compile()
    except ValueError:
        return False
    return True


def _vertices(path: Path) -> np.ndarray:
    """[n, 3], of an STL file that is text or too large for MuJoCo, or of any other format."""
    if path.suffix.lower() == ".stl":
        content = path.read_bytes()
        if len(content) == 84 + _STL_FACE.itemsize * int.from_bytes(content[80:84], "little"):
            return np.frombuffer(content, _STL_FACE, offset=84)["corners"].reshape(-1, 3)
        return np.array(_STL_VERTEX.findall(content), float).reshape(-1, 3)
    try:
        import coal
    except ImportError:
        raise ValueError(
            f"MuJoCo cannot read {path}. Convert it to STL or OBJ, or run `pip install pin`, which"
            " brings a reader."
        ) from None
    try:
        return np.array(coal.MeshLoader().load(str(path)).vertices())
    except (RuntimeError, ValueError):
        raise ValueError(f"{path} is not a mesh in a known format.") from None


def _hull_as_obj(points: np.ndarray, path: Path) -> bytes:
    """MuJoCo collides with nothing but a mesh's convex hull."""
    try:
        corners = points[ConvexHull(points).vertices].astype(float)
        hull = ConvexHull(corners)
    except (QhullError, ValueError):
        raise ValueError(f"{path} is damaged, or encloses no volume.") from None
    faces = hull.simplices
    normals = np.cross(*(corners[faces[:, i]] - corners[faces[:, 0]] for i in (1, 2)))
    is_outward = (normals * hull.equations[:, :3]).sum(axis=1, keepdims=True) > 0
    lines = [f"v {x} {y} {z}" for x, y, z in corners.tolist()]
    lines += [f"f {a} {b} {c}" for a, b, c in np.where(is_outward, faces, faces[:, ::-1]) + 1]
    return "\n".join(lines).encode()
