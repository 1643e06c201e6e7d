"""The distance between a robot and its obstacles, in torch. It never overstates the gap.

Tensors here are [G, 3, T, N] or [G, 1, T, N] for G geoms, so that the samples stay innermost.
"""

from collections.abc import Iterable
from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.errors import check_choice
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.physics.model.copies import cached_per_model

_GEOM = mujoco.mjtGeom
_POINTS = 5  # along a capsule, at which its distance to a box is measured


class _Capsules(NamedTuple):
    centre: Tensor
    axis: Tensor
    half: Tensor
    radius: Tensor


def clearance(
    traj: Trajectories, parts: str | Iterable[str], obstacles: str | Iterable[str]
) -> Tensor:
    """Return the least distance [N, T] from `parts` to `obstacles`. An overlap is negative.

    A name is that of a geom, or else stands for the colliding geoms of a body. Obstacles may move,
    and need not collide. Spheres, capsules and planes are exact, and an obstacle that is a box
    nearly so. Any other shape counts as a capsule that encloses it.
    """
    model = traj.model
    own = _capsules(traj, _geoms(model, _names(parts)))
    least = None
    for geom in _geoms(model, _names(obstacles)):
        kind = int(model.geom_type[geom])
        if kind == _GEOM.mjGEOM_PLANE:
            gap = _to_plane(own, *_pose(traj, geom))
        elif kind == _GEOM.mjGEOM_BOX:
            gap = _to_box(own, *_pose(traj, geom), own.half.new_tensor(model.geom_size[geom]))
        else:
            gap = _to_capsule(own, _capsules(traj, (geom,)), kind == _GEOM.mjGEOM_SPHERE)
        least = gap if least is None else torch.minimum(least, gap)
    assert least is not None
    return least.sub_(own.radius).amin(dim=0)[0].T


def _names(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


@cached_per_model
def _geoms(model: mujoco.MjModel, names: tuple[str, ...]) -> tuple[int, ...]:
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    known = {
        model.body(body).name: np.flatnonzero(collides & (model.geom_bodyid == body)).tolist()
        for body in np.unique(model.geom_bodyid[collides])
    }
    known |= {model.geom(geom).name: [geom] for geom in range(model.ngeom)}
    known.pop("", None)
    for name in names or [None]:
        check_choice("geom, or body with colliding geoms,", name, known)
    return tuple(geom for name in names for geom in known[name])


@cached_per_model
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


def _pose(traj: Trajectories, geom: int) -> tuple[Tensor, Tensor]:
    """Return a geom's position [3, T, N] and its axes [3 of the geom, 3, T, N]."""
    return traj.geom(geom).pos.permute(2, 1, 0), traj.geom(geom).mat.permute(3, 2, 1, 0)


def _capsules(traj: Trajectories, geoms: tuple[int, ...]) -> _Capsules:
    centres = []
    axes = []
    sizes = []
    for geom in geoms:
        axis, offset, half, radius = _enclosing(traj.model, geom)
        if half or offset.any():
            pos, mat = _pose(traj, geom)
        else:  # a sphere's rotation need not be recorded
            pos = traj.geom(geom).pos.permute(2, 1, 0)
            mat = pos.new_zeros(()).expand(3, *pos.shape)
        for column in np.flatnonzero(offset):
            pos = pos.add(mat[column], alpha=offset[column])
        centres.append(pos)
        axes.append(mat[axis])
        sizes.append((half, radius))
    halves, radii = centres[0].new_tensor(sizes).T[..., None, None, None]
    return _Capsules(torch.stack(centres), torch.stack(axes), halves, radii)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=-3, keepdim=True)


def _within(values: Tensor, half: Tensor) -> Tensor:
    return values.clamp_min_(-half).clamp_max_(half)


def _to_plane(own: _Capsules, pos: Tensor, mat: Tensor) -> Tensor:
    return _dot(own.centre - pos, mat[2]) - _dot(own.axis, mat[2]).abs_() * own.half


def _to_capsule(own: _Capsules, other: _Capsules, is_sphere: bool) -> Tensor:
    gap = other.centre - own.centre
    along = _dot(gap, own.axis)
    if not is_sphere:
        cosine = _dot(own.axis, other.axis)
        back = _dot(gap, other.axis)
        crossing = (along - cosine * back) / (1 - cosine * cosine).clamp_min_(1e-9)
        on_other = _within(_within(crossing, own.half) * cosine - back, other.half)
        gap.addcmul_(other.axis, on_other)
        along.addcmul_(cosine, on_other)
    gap = gap.addcmul_(own.axis, _within(along, own.half), value=-1)
    return _dot(gap, gap).sqrt_().sub_(other.radius)


def _to_box(own: _Capsules, pos: Tensor, mat: Tensor, size: Tensor) -> Tensor:
    """Bound the distance from below by a few of its tangents, since it is convex along the axis."""
    centre, axis = (
        torch.cat([_dot(v, column) for column in mat], dim=1) for v in (own.centre - pos, own.axis)
    )
    size = size[:, None, None]
    reach = own.half / (_POINTS - 1)
    bounds = []
    for place in np.linspace(-1, 1, _POINTS).tolist():
        point = centre.addcmul(axis, own.half, value=place)
        outside = point - _within(point.clone(), size)
        gap = _dot(outside, outside).sqrt_()
        slope = _dot(outside, axis).div_(gap.clamp_min(1e-9))
        # From an end, only the way inwards counts.
        fall = slope.abs_() if abs(place) < 1 else slope.mul_(place).clamp_min_(0)
        depth = (point.abs_() - size).amax(dim=1, keepdim=True).clamp_max_(0)
        bounds.append(gap.addcmul_(fall, reach, value=-1).add_(depth))
    return torch.stack(bounds).amin(dim=0)
