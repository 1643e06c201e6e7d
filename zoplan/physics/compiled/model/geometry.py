"""The tables that collision detection reads while it runs.

They are inputs, so a kernel's size does not depend on meshes, and still geoms can be moved.
"""

import itertools
from collections import defaultdict

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import Pair, is_terrain
from zoplan.physics.compiled.model.polytopes import mesh_polytope, primitive_polytope
from zoplan.physics.compiled.model.terrain import Terrain

_GEOM = mujoco.mjtGeom
_MOST_IN_A_CLUSTER = 8

GEOM = np.dtype(
    [
        ("anchor", "f8", 3),  # of its cluster
        ("polytope", "i8"),  # the address of its `POLYTOPE`
        ("terrain", "i8"),  # the address of a height field's `TERRAIN`
        ("frame", "i4"),
        ("type", "i4"),
        ("pos", "f4", 3),
        ("mat", "f4", (3, 3)),
        ("size", "f4", 3),
        # It lies within `rounding` of the box with these `halves` about `centre`, in its own frame.
        ("centre", "f4", 3),
        ("halves", "f4", 3),
        ("rounding", "f4"),
        ("radius", "f4"),  # of a ball about `pos` that holds it
        # Less its rounding, a primitive is the sum of a box and an ellipsoid, which may be flat.
        ("straight", "f4", 3),
        ("curved", "f4", 3),
    ],
    align=True,
)
CLUSTER = np.dtype(
    [
        ("anchor", "f8", 3),  # where a still cluster is, which float32 could not tell precisely
        ("frame", "i4"),
        ("centre", "f4", 3),
        ("halves", "f4", 3),
        ("radius", "f4"),
    ],
    align=True,
)
# The second cluster is the smaller. Their pairs of geoms are a stretch of the members.
CLUSTER_PAIR = np.dtype(
    [*((n, "i4") for n in ("first", "second", "start", "count")), ("reach", "f4"), ("margin", "f4")]
)
MEMBER = np.dtype([("pair", "i4")])
DIRECTORY = np.dtype(
    [(name, "i8") for name in ("geoms", "clusters", "cluster_pairs", "members")]
    + [(name, "i8") for name in ("cluster_count", "cluster_pair_count")]
)


def carriers(model: mujoco.MjModel) -> np.ndarray:
    """Return what each body is fixed to: a body with joints, a mocap body or the world."""
    found = np.arange(model.nbody)
    for body in np.flatnonzero((model.body_jntnum == 0) & (model.body_mocapid < 0)):
        found[body] = found[model.body_parentid[body]]
    return found


class Geometry:
    """Geoms in the frames that carry them, grouped into clusters of a few that are close together.

    Attributes:
        frames: The bodies that carry geoms. The first is the world.
        address: Of a `DIRECTORY`, for as long as this object lives.
    """

    def __init__(
        self, model: mujoco.MjModel, pairs: list[Pair], sizes: np.ndarray | None = None
    ) -> None:
        """The `sizes` [ngeom, 3] of the geoms are the model's by default."""
        ends = np.array([(pair.geom1, pair.geom2) for pair in pairs], int).reshape(-1, 2)
        used, bodies = np.unique(ends), carriers(model)[model.geom_bodyid]
        self.frames: list[int] = np.union1d([0], bodies[used]).tolist()
        geoms = _shapes(model, model.geom_size if sizes is None else sizes)
        geoms["frame"] = np.searchsorted(self.frames, bodies)
        meshes = used[model.geom_type[used] == _GEOM.mjGEOM_MESH]
        self._hulls = {mesh: mesh_polytope(model, mesh) for mesh in set(model.geom_dataid[meshes])}
        geoms["polytope"] = [primitive_polytope(kind).address for kind in model.geom_type.tolist()]
        geoms["polytope"][meshes] = [self._hulls[m].address for m in model.geom_dataid[meshes]]
        pos, mat = _poses(model, bodies)
        fields = used[model.geom_type[used] == _GEOM.mjGEOM_HFIELD]
        self._terrains = [Terrain(model, geom, mat[geom]) for geom in fields]
        geoms["mat"], geoms["terrain"][fields] = mat, [t.address for t in self._terrains]
        is_solid = ~is_terrain(model.geom_type)
        clusters, cluster_of = _clusters(geoms, pos, used[is_solid[used]])
        on_world = (bodies == 0)[:, None]
        anchors = np.where((cluster_of >= 0)[:, None], clusters["anchor"][cluster_of], pos)
        geoms["anchor"] = np.where(on_world, anchors, 0)
        geoms["pos"] = pos - geoms["anchor"]
        cluster_pairs, members = _cluster_pairs(clusters, cluster_of[ends], pairs)
        self._tables = (geoms, clusters, cluster_pairs, members)
        counts = (len(clusters) - 1, len(cluster_pairs))
        self._directory = np.array([(*(t.ctypes.data for t in self._tables), *counts)], DIRECTORY)
        self.address: int = self._directory.ctypes.data


def _shapes(model: mujoco.MjModel, size: np.ndarray) -> np.ndarray:
    """Return the table of geoms. Bounds follow the sizes, since an edit leaves MuJoCo's stale."""
    geoms = np.zeros(model.ngeom, GEOM)
    geoms["type"], geoms["size"] = model.geom_type, size
    geoms["centre"], geoms["halves"] = model.geom_aabb[:, :3], model.geom_aabb[:, 3:]
    geoms["straight"] = geoms["halves"]
    none, radius = np.zeros_like(size), size[:, :1]
    axis = size[:, 1:2] * [0, 0, 1]
    for kind, straight, curved, is_round in (
        (_GEOM.mjGEOM_SPHERE, none, none, True),
        (_GEOM.mjGEOM_CAPSULE, axis, none, True),
        (_GEOM.mjGEOM_ELLIPSOID, none, size, False),
        (_GEOM.mjGEOM_CYLINDER, axis, radius * [1, 1, 0], False),
        (_GEOM.mjGEOM_BOX, size, none, False),
    ):
        rows = model.geom_type == kind
        geoms["straight"][rows], geoms["curved"][rows] = straight[rows], curved[rows]
        geoms["halves"][rows] = (straight + curved)[rows]
        geoms["centre"][rows], geoms["rounding"][rows] = 0, radius[rows, 0] * is_round
    corners = np.linalg.norm(np.abs(geoms["centre"]) + geoms["halves"], axis=1) + geoms["rounding"]
    is_mesh = model.geom_type == _GEOM.mjGEOM_MESH
    geoms["radius"] = np.where(is_mesh, model.geom_rbound, corners)
    return geoms


def _poses(model: mujoco.MjModel, bodies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each geom's position and rotation in the frame of a body that it is fixed to."""
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    back = data.xmat[bodies].reshape(-1, 3, 3).transpose(0, 2, 1)
    pos = back @ (data.geom_xpos - data.xpos[bodies])[..., None]
    return pos[..., 0], back @ data.geom_xmat.reshape(-1, 3, 3)


def _clusters(
    geoms: np.ndarray, pos: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters followed by a spare row, and each geom's cluster or -1."""
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    local = geoms["centre"][:, None] + signs * geoms["halves"][:, None]
    corners = pos[:, None] + local @ geoms["mat"].transpose(0, 2, 1).astype(float)
    rounding = geoms["rounding"][:, None]
    boxes = np.hstack([corners.min(axis=1) - rounding, corners.max(axis=1) + rounding])
    frames = np.unique(geoms["frame"][used])[::-1]
    groups = [part for f in frames for part in _split(used[geoms["frame"][used] == f], boxes)]
    clusters, cluster_of = np.zeros(len(groups) + 1, CLUSTER), np.full(len(geoms), -1)
    for number, group in enumerate(groups):
        low, high = boxes[group, :3].min(axis=0), boxes[group, 3:].max(axis=0)
        centre, frame = (low + high) / 2, geoms["frame"][group[0]]
        by_corner = np.linalg.norm(corners[group] - centre, axis=2).max(axis=1) + rounding[group, 0]
        by_ball = np.linalg.norm(pos[group] - centre, axis=1) + geoms["radius"][group]
        radius = np.minimum(by_corner, by_ball).max()
        anchor = centre * (frame == 0)
        clusters[number] = (anchor, frame, centre - anchor, (high - low) / 2, radius)
        cluster_of[group] = number
    return clusters, cluster_of


def _split(group: np.ndarray, boxes: np.ndarray) -> list[np.ndarray]:
    """Halve along the bound that varies most. That also parts a large geom from small ones."""
    if len(group) <= _MOST_IN_A_CLUSTER:
        return [group]
    bounds = boxes[group, np.ptp(boxes[group], axis=0).argmax()]
    is_low = bounds < (bounds.min() + bounds.max()) / 2
    if not is_low.any():
        is_low = np.arange(len(group)) < len(group) // 2
    return [*_split(group[is_low], boxes), *_split(group[~is_low], boxes)]


def _cluster_pairs(
    clusters: np.ndarray, ends: np.ndarray, pairs: list[Pair]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of clusters and their members. `ends` holds the clusters of each pair."""
    radii, grouped = clusters["radius"].tolist(), defaultdict(list)
    for number, (a, b) in enumerate(ends.tolist()):
        if a >= 0:
            grouped[(a, b) if (radii[a], a) > (radii[b], b) else (b, a)].append(number)
    rows, members = [], list[int]()
    for (a, b), numbers in grouped.items():
        margin = max(pairs[number].margin for number in numbers)
        rows.append((a, b, len(members), len(numbers), radii[a] + radii[b] + margin, margin))
        members += numbers
    return np.array(rows, CLUSTER_PAIR), np.array(members, np.int32)
