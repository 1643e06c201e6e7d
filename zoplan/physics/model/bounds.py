"""Keeps MuJoCo's bounding volumes valid in a copy of a model that was edited.

Only `mj_setConst` updates those volumes. Without it, MuJoCo misses the contacts of a geom that was
moved or has grown, whereas a kernel finds them. That call would change masses' constants as well,
and is too slow for a target that moves at every tick.
"""

from collections.abc import Mapping

import mujoco
import numpy as np

from zoplan.physics.model.copies import body_volumes

_GEOM = mujoco.mjtGeom
_TOLERANCE = 1e-9
_GEOM_FIELDS = ("geom_pos", "geom_quat", "geom_size")
_BODY_FIELDS = frozenset({"body_ipos", "body_iquat"})
_SIZE_FIELDS = frozenset({"geom_size", "hfield_size", "geom_aabb", "geom_rbound"})
_FILTER_FIELDS = frozenset({"geom_contype", "geom_conaffinity", "geom_margin", "geom_gap"})


def refresh_bounds(model: mujoco.MjModel) -> None:
    """Mend whatever earlier edits have left stale. A model as it was compiled stays as it is."""
    _fit_geoms(model)
    _fit_filters(model)
    _open_volumes(model, _escaped_geoms(model))


def follow_edit(model: mujoco.MjModel, changed: Mapping[str, np.ndarray]) -> None:
    """Mend what one edit has left stale. `changed` holds its entries' flat indices by field."""

    def rows(name: str) -> np.ndarray:
        return changed[name] // getattr(model, name).shape[1]

    moved = [rows(name) for name in _GEOM_FIELDS if name in changed]
    for name in _BODY_FIELDS & changed.keys():  # a body's volumes are in its inertial frame
        moved.append(np.flatnonzero(np.isin(model.geom_bodyid, rows(name))))
    if not _SIZE_FIELDS.isdisjoint(changed):
        moved.append(_fit_geoms(model))
    if not _FILTER_FIELDS.isdisjoint(changed):
        _fit_filters(model)
    if moved and "bvh_aabb" in changed:  # `mj_setConst` has run, though maybe before the last edit
        moved = [_escaped_geoms(model)]
    if moved:
        _open_volumes(model, np.concatenate(moved))


def _fit_geoms(model: mujoco.MjModel) -> np.ndarray:
    """Fit the box and the ball about each geom to its size. Return the geoms that needed it."""
    kind = model.geom_type
    boxes = model.geom_aabb.copy()
    radii = model.geom_rbound.copy()
    x, y, z = model.geom_size.T
    for primitive, halves, radius in (
        (_GEOM.mjGEOM_SPHERE, (x, x, x), x),
        (_GEOM.mjGEOM_CAPSULE, (x, x, x + y), x + y),
        (_GEOM.mjGEOM_ELLIPSOID, (x, y, z), model.geom_size.max(axis=1)),
        (_GEOM.mjGEOM_CYLINDER, (x, x, y), np.hypot(x, y)),
        (_GEOM.mjGEOM_BOX, (x, y, z), np.sqrt(x * x + y * y + z * z)),
    ):
        if (rows := kind == primitive.value).any():
            boxes[rows, 3:] = np.transpose(halves)[rows]
            radii[rows] = radius[rows]
    for geom in np.flatnonzero(kind == _GEOM.mjGEOM_HFIELD.value):
        width, length, top, base = model.hfield_size[model.geom_dataid[geom]]
        boxes[geom] = 0, 0, (top - base) / 2, width, length, (top + base) / 2
        radii[geom] = np.linalg.norm([width, length, max(top, base)])
    errors = np.abs(boxes - model.geom_aabb).sum(axis=1) + np.abs(radii - model.geom_rbound)
    stale = np.flatnonzero(errors > _TOLERANCE * radii)
    model.geom_aabb[stale] = boxes[stale]
    model.geom_rbound[stale] = radii[stale]
    return stale


def _fit_filters(model: mujoco.MjModel) -> None:
    """Widen the contact bits and the margin of each body to those of its geoms."""
    bodies = model.geom_bodyid
    np.bitwise_or.at(model.body_contype, bodies, model.geom_contype)
    np.bitwise_or.at(model.body_conaffinity, bodies, model.geom_conaffinity)
    np.maximum.at(model.body_margin, bodies, model.geom_margin + model.geom_gap)


def _escaped_geoms(model: mujoco.MjModel) -> np.ndarray:
    """Return the geoms whose box has left its leaf in the tree of their body's volumes."""
    leaves = np.flatnonzero(_geom_of_volume(model) >= 0)
    geoms = model.bvh_nodeid[leaves]
    bodies = model.geom_bodyid[geoms]
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    to_body = data.ximat[bodies].reshape(-1, 3, 3).transpose(0, 2, 1)
    mat = to_body @ data.geom_xmat[geoms].reshape(-1, 3, 3)
    pos = to_body @ (data.geom_xpos[geoms] - data.xipos[bodies])[..., None]
    centres = (pos + mat @ model.geom_aabb[geoms, :3, None])[..., 0]
    halves = (np.abs(mat) @ model.geom_aabb[geoms, 3:, None])[..., 0]
    excess = np.abs(centres - model.bvh_aabb[leaves, :3]) + halves - model.bvh_aabb[leaves, 3:]
    return geoms[excess.max(axis=1) > _TOLERANCE * (1 + halves.max(axis=1))]


def _open_volumes(model: mujoco.MjModel, geoms: np.ndarray) -> None:
    """Make endless the volumes that hold these geoms, from their leaves up to the root.

    The centres stay, since a later `mj_setConst` reaches the copy only in the entries it changes.
    """
    geoms = geoms[(model.geom_contype[geoms] | model.geom_conaffinity[geoms]) != 0]
    if not geoms.size:
        return
    is_chosen = np.zeros(model.ngeom + 1, bool)  # the last entry is for nodes without a geom
    is_chosen[geoms] = True
    leaves = np.flatnonzero(is_chosen[_geom_of_volume(model)])
    nodes = roots = model.body_bvhadr[model.geom_bodyid[model.bvh_nodeid[leaves]]]
    model.bvh_aabb[nodes, 3:] = mujoco.mjMAXVAL
    for _ in range(model.bvh_depth[leaves].max(initial=0)):
        # The nodes are in depth-first order. A leaf has the children -1, and stays where it is.
        children = roots[:, None] + model.bvh_child[nodes]
        nodes = np.maximum(nodes, np.where(children <= leaves[:, None], children, 0).max(axis=1))
        model.bvh_aabb[nodes, 3:] = mujoco.mjMAXVAL


def _geom_of_volume(model: mujoco.MjModel) -> np.ndarray:
    """Return the geom of each of the bodies' volumes, or -1 for one that is no leaf."""
    return model.bvh_nodeid[: len(body_volumes(model))]
