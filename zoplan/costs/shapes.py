"""Geoms as planes, boxes, spheres and capsules, and where those are along trajectories.

A rollout records at most two poses for each body that joints move, however many geoms there are.
The poses of all other geoms follow from the model and from the mocap bodies.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.trajectories import Element, Trajectories, mocap_poses

_GEOM = mujoco.mjtGeom
_MOST_RECORDED = 2  # geoms of one body. For more, the body's pose is recorded instead.
_AXES = np.eye(3)

Kind = Literal["plane", "box", "sphere", "capsule"]
Mount = Literal["world", "mocap", "joints"]


class Shapes(NamedTuple):
    """G shapes in the world. T or N is 1 where they are the same at all times or in all samples.

    Attributes:
        centre: [G, 3, T, N].
        axes: [G, K, 3, T, N]. A box has three axes. A plane has its normal, and a capsule its axis.
        sizes: [G, 3, 1, 1]. A box has its half-lengths, and a capsule its half-length and radius.
    """

    centre: Tensor
    axes: Tensor
    sizes: Tensor


@dataclass(frozen=True)
class ShapeGroup:
    """G shapes of one `kind` and with one sort of `mount`, each given in a frame that carries it.

    Attributes:
        frames: The number of the body that is each shape's frame, [G]. For the geom number g
            itself, it is -1 - g.
        vectors: Each shape's centre and then its K axes, in that frame, [G, 1 + K, 3].
        sizes: As in `Shapes`, [G, 3].
    """

    kind: Kind
    mount: Mount
    frames: np.ndarray
    vectors: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.frames)

    def pieces(self, most: int) -> list["ShapeGroup"]:
        """Split the group into groups of at most that many shapes."""
        if len(self) <= most:
            return [self]
        stretches = (slice(start, start + most) for start in range(0, len(self), most))
        return [
            replace(self, frames=self.frames[at], vectors=self.vectors[at], sizes=self.sizes[at])
            for at in stretches
        ]

    def along(self, traj: Trajectories) -> Shapes:
        """Return the shapes at each entry of the trajectories."""

        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(values, dtype=traj._dtype, device=traj.failed.device)

        if self.mount == "world":
            placed = tensor(self.vectors[..., None, None])
        elif self.mount == "mocap":
            placed = tensor(_on_mocap_bodies(traj, self))
        else:
            placed = _on_moving_frames(traj, self)
        return Shapes(placed[:, 0], placed[:, 1:], tensor(self.sizes[..., None, None]))


def shape_groups(model: mujoco.MjModel, geoms: list[int], as_capsules: bool) -> list[ShapeGroup]:
    """Sort geoms into groups. Those without a kind of their own become capsules that enclose them.

    With `as_capsules`, all geoms do.
    """
    bodies = model.geom_bodyid[geoms]
    is_driven = model.body_dofnum[model.body_weldid[bodies]] > 0
    roots = model.body_rootid[bodies]
    is_mocap = ~is_driven & (model.body_mocapid[roots] >= 0)
    carriers = np.where(is_driven, model.body_weldid[bodies], roots * is_mocap)
    is_recorded = is_driven & (np.bincount(carriers)[carriers] <= _MOST_RECORDED)
    frames = np.where(is_recorded, -1 - np.array(geoms), carriers)
    pos, mat = _relative_poses(model, geoms, carriers)
    members = defaultdict(list)
    for row in np.argsort(frames, kind="stable"):
        kind, vectors, sizes = _shape(model, geoms[row], as_capsules)
        if not is_recorded[row]:
            vectors = vectors @ mat[row].T
            vectors[0] += pos[row]
        mount: Mount = "joints" if is_driven[row] else "mocap" if is_mocap[row] else "world"
        members[kind, mount].append((frames[row], vectors, sizes))
    return [
        ShapeGroup(kind, mount, *map(np.array, zip(*rows, strict=True)))
        for (kind, mount), rows in members.items()
    ]


def _relative_poses(
    model: mujoco.MjModel, geoms: list[int], bodies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each geom's position [G, 3] and rotation [G, 3, 3] in a body that it is fixed to."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    turned = data.xmat[bodies].reshape(-1, 3, 3)
    pos = np.einsum("gji,gj->gi", turned, data.geom_xpos[geoms] - data.xpos[bodies])
    return pos, np.einsum("gji,gjk->gik", turned, data.geom_xmat[geoms].reshape(-1, 3, 3))


def _shape(
    model: mujoco.MjModel, geom: int, as_capsule: bool
) -> tuple[Kind, np.ndarray, np.ndarray]:
    """Return a geom's kind, its centre and axes in its own frame [1 + K, 3], and its sizes [3]."""
    geom_type = int(model.geom_type[geom])
    if geom_type == _GEOM.mjGEOM_PLANE and not as_capsule:
        return "plane", np.array([np.zeros(3), _AXES[2]]), np.zeros(3)
    if geom_type == _GEOM.mjGEOM_BOX and not as_capsule:
        return "box", np.array([np.zeros(3), *_AXES]), model.geom_size[geom]
    axis, centre, half, radius = _enclosing(model, geom)
    kind: Kind = "sphere" if geom_type == _GEOM.mjGEOM_SPHERE and not as_capsule else "capsule"
    # A capsule without length has no axis, so that its rotation need not be recorded.
    return kind, np.array([centre, _AXES[axis] * (half > 0)]), np.array([half, radius, 0.0])


def _enclosing(model: mujoco.MjModel, geom: int) -> tuple[int, np.ndarray, float, float]:
    """Return the index of the axis, the centre, the half-length and the radius of a capsule.

    It encloses the geom, and is given in the geom's frame.
    """
    kind = int(model.geom_type[geom])
    size = model.geom_size[geom]
    if kind in (_GEOM.mjGEOM_PLANE, _GEOM.mjGEOM_HFIELD):
        name = model.geom(geom).name or geom
        raise ValueError(f"Geom {name!r}: a plane can only be an obstacle, and a height field not.")
    if kind in (_GEOM.mjGEOM_SPHERE, _GEOM.mjGEOM_CAPSULE, _GEOM.mjGEOM_CYLINDER):
        return 2, np.zeros(3), size[1] * (kind != _GEOM.mjGEOM_SPHERE), size[0]
    if kind in (_GEOM.mjGEOM_BOX, _GEOM.mjGEOM_ELLIPSOID):
        # An edit to the size leaves `geom_aabb` as it was, until `mj_setConst` is called.
        centre = np.zeros(3)
        halves = size
        points = size[None]
    else:
        centre, halves = model.geom_aabb[geom].reshape(2, 3).copy()
        mesh = model.geom_dataid[geom]
        vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
        points = vertices - centre if mesh >= 0 else halves[None]
    axis = int(halves.argmax())
    across = np.square(np.delete(points, axis, axis=1)).sum(axis=1)
    half = (np.abs(points[:, axis]) - np.sqrt(across.max() - across)).max()
    return axis, centre, max(0.0, half), np.sqrt(across.max())


def _on_mocap_bodies(traj: Trajectories, group: ShapeGroup) -> np.ndarray:
    """Return the group's vectors in the world, [G, 1 + K, 3, T, N]."""
    pos, quat = mocap_poses(traj, traj.model.body_mocapid[group.frames])
    squared = np.square(quat).sum(axis=-1, keepdims=True)
    # This is the rotation by a quaternion of any length. As in MuJoCo, zeros mean no rotation.
    scale = np.divide(2, squared, out=np.zeros_like(squared), where=squared > mujoco.mjMINVAL**2)
    real, imaginary = quat[..., None, :1], quat[..., None, 1:]
    swing = scale[..., None] * np.cross(imaginary, group.vectors)
    placed = group.vectors + real * swing + np.cross(imaginary, swing)
    placed[..., 0, :] += pos
    return np.ascontiguousarray(placed.transpose(2, 3, 4, 1, 0))


def _on_moving_frames(traj: Trajectories, group: ShapeGroup) -> Tensor:
    """Return the group's vectors in the world, [G, 1 + K, 3, T, N]."""
    placed: list[Tensor] = []
    start = 0
    for frame, run in itertools.groupby(group.frames.tolist()):
        vectors = group.vectors[start : start + len(list(run))]
        start += len(vectors)
        if frame < 0:
            placed += _on_geom(traj.geom(-1 - frame), vectors[0])
        else:
            placed += _on_body(traj.body(frame), vectors).flatten(0, 1)
    return torch.stack(placed).unflatten(0, (len(group), -1))


def _on_geom(geom: Element, vectors: np.ndarray) -> list[Tensor]:
    """Place one shape, whose axes are among those of its geom. Each result is [3, T, N]."""
    offset, *axes = vectors.tolist()
    centre = geom.pos.permute(2, 1, 0)
    if not vectors.any():
        return [centre, centre.new_zeros(()).expand_as(centre)]
    columns = geom.mat.permute(3, 2, 1, 0)
    for column, distance in enumerate(offset):
        if distance:
            centre = centre.add(columns[column], alpha=distance)
    return [centre, *(columns[axis.index(max(axis))] for axis in axes)]


def _on_body(body: Element, vectors: np.ndarray) -> Tensor:
    """Place shapes that are given in a body's frame. The result is [G, 1 + K, 3, T, N]."""
    columns = body.mat.permute(3, 2, 1, 0)
    placed = torch.tensordot(columns.new_tensor(vectors), columns, dims=1)
    placed[:, 0] += body.pos.permute(2, 1, 0)
    return placed
