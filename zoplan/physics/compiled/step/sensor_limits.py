"""The uses of a sensor that do not compile, although its type does."""

from collections.abc import Iterator

import mujoco
import numpy as np

from zoplan.physics.compiled.collision.guard import can_call_colliders
from zoplan.physics.compiled.model.pairs import SWITCHED_OFF, candidate_pairs
from zoplan.physics.compiled.model.sensed import Sight, contact_matcher, subtree

_OBJECT, _SENSOR, _WRAP = mujoco.mjtObj, mujoco.mjtSensor, mujoco.mjtWrap


def lacking_uses(model: mujoco.MjModel, sensor: int) -> Iterator[str]:
    """Name each use that does not compile, in words that can follow "force sensors"."""
    kind, target = model.sensor_type[sensor], model.sensor_objid[sensor]
    is_on_site = model.sensor_objtype[sensor] == _OBJECT.mjOBJ_SITE
    has_zone = kind == _SENSOR.mjSENS_TOUCH or (kind == _SENSOR.mjSENS_CONTACT and is_on_site)
    if has_zone and model.site_dataid[target] >= 0:
        yield "on mesh sites"
    if kind in (_SENSOR.mjSENS_FORCE.value, _SENSOR.mjSENS_TORQUE.value):
        yield from _joint_wrench(model, model.site_bodyid[target])
    elif kind == _SENSOR.mjSENS_CONTACT:
        yield from _contact(model, sensor)
    elif kind == _SENSOR.mjSENS_RANGEFINDER:
        sight = Sight(model)
        if not is_on_site:
            yield "on cameras"
        if (model.geom_type[sight.visible] == mujoco.mjtGeom.mjGEOM_SDF).any():
            yield "that see an sdf geom"
        if sight.has_surfaces and not can_call_colliders():
            yield "that see a mesh or a height field on this system"


def _joint_wrench(model: mujoco.MjModel, body: int) -> Iterator[str]:
    if body == 0:
        yield "on the world body"
    inside = subtree(model, body)
    for start, count in zip(model.tendon_adr, model.tendon_num, strict=True):
        kinds, objects = (a[start : start + count] for a in (model.wrap_type, model.wrap_objid))
        is_site = kinds == _WRAP.mjWRAP_SITE
        is_geom = ~is_site & (kinds != _WRAP.mjWRAP_JOINT) & (kinds != _WRAP.mjWRAP_PULLEY)
        bodies = np.r_[model.site_bodyid[objects[is_site]], model.geom_bodyid[objects[is_geom]]]
        if inside[bodies].any() and not inside[bodies].all():
            yield "across which a spatial tendon pulls"


def _contact(model: mujoco.MjModel, sensor: int) -> Iterator[str]:
    """MuJoCo also reports contacts that cannot push, and the kernel never looks for those."""
    side = contact_matcher(model, sensor)
    has_gaps = model.geom_gap.any() or model.pair_gap.any()
    pairs = candidate_pairs(model) if has_gaps else []
    if any(p.gap + p.idle > 0 and side(p.geom1, p.geom2) for p in pairs):
        yield "on pairs with a gap"
    welds = model.body_weldid[model.geom_bodyid]
    movers = np.where(model.body_dofnum[welds] > 0, welds, 0)
    for a, b, margin in zip(model.pair_geom1, model.pair_geom2, model.pair_margin, strict=True):
        if movers[a] == movers[b] and margin > SWITCHED_OFF and side(a, b):
            yield "on an explicit pair that no joint moves"
