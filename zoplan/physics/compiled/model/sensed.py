"""Which bodies, pairs and geoms a sensor takes in. `Model` is MuJoCo's, or its description."""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from zoplan.physics.model.parameters import is_primitive

Model = Any
_OBJECT, _GEOM = mujoco.mjtObj, mujoco.mjtGeom


def subtree(m: Model, root: int) -> np.ndarray:
    """Return a mask of the body `root` and of all bodies below it."""
    inside = np.arange(m.nbody) == root
    for body in range(root + 1, m.nbody):
        inside[body] = inside[m.body_parentid[body]]
    return inside


def contact_matcher(m: Model, sensor: int) -> Callable[[int, int], float]:
    """Return a function of two geoms: 1 if the sensor takes them so, -1 if reversed, else 0."""
    first = _matching_geoms(m, m.sensor_objtype[sensor], m.sensor_objid[sensor])
    second = _matching_geoms(m, m.sensor_reftype[sensor], m.sensor_refid[sensor])
    return lambda a, b: 1.0 if first[a] and second[b] else -float(first[b] and second[a])


def _matching_geoms(m: Model, kind: int, index: int) -> np.ndarray:
    if kind == _OBJECT.mjOBJ_GEOM:
        return np.arange(len(m.geom_bodyid)) == index
    if kind == _OBJECT.mjOBJ_BODY:
        return m.geom_bodyid == index
    if kind == _OBJECT.mjOBJ_XBODY:
        return subtree(m, index)[m.geom_bodyid]
    return np.ones(len(m.geom_bodyid), bool)


class Sight:
    """The geoms as rangefinders see them. For a model that has none, all is zero.

    Attributes:
        visible: A mask of the geoms that a ray can hit.
        bounds: The size of each plane, and that of a box about each mesh and height field,
            [ngeom, 3]. It is zero for primitives.
        has_surfaces: Whether it sees a mesh or a height field. MuJoCo casts the rays at those.
    """

    def __init__(self, model: mujoco.MjModel) -> None:
        alpha, has_material = model.geom_rgba[:, 3].copy(), model.geom_matid >= 0
        alpha[has_material] = model.mat_rgba[model.geom_matid[has_material], 3]
        has_rays = (model.sensor_type == mujoco.mjtSensor.mjSENS_RANGEFINDER).any()
        self.visible: np.ndarray = (alpha != 0) & has_rays
        is_mesh, is_field = (model.geom_type == t for t in (_GEOM.mjGEOM_MESH, _GEOM.mjGEOM_HFIELD))
        sizes, fields = model.geom_size.copy(), model.hfield_size[model.geom_dataid[is_field]]
        sizes[is_mesh] = np.abs(model.geom_aabb[is_mesh]).reshape(-1, 2, 3).sum(axis=1)
        sizes[is_field] = np.column_stack([fields[:, :2], fields[:, 2:].max(axis=1)])
        self.bounds: np.ndarray = sizes * (self.visible & ~is_primitive(model.geom_type))[:, None]
        self.has_surfaces = bool((self.visible & (is_mesh | is_field)).any())
