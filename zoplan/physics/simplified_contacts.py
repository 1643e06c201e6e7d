"""Stand-ins for the contacts that do not compile: fitted capsules, or nothing."""

import functools
import logging

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import SWITCHED_OFF, candidate_pairs
from zoplan.physics.compiled.support import check_size, name_of
from zoplan.physics.quiet import quiet_mujoco

CONTACTS = ("exact", "capsules", "drop")
_GEOM = mujoco.mjtGeom
_SOLIDS = [int(getattr(_GEOM, f"mjGEOM_{n}")) for n in ("ELLIPSOID", "CYLINDER", "BOX")]
_MESHES = [_GEOM.mjGEOM_MESH.value, _GEOM.mjGEOM_SDF.value]
_CONTACT_BITS = 31
_LOG = logging.getLogger("zoplan")


def has_collider(first_type: int, second_type: int) -> bool:
    first, second = sorted((int(first_type), int(second_type)))
    return (first in (0, 2, 3) and 2 <= second <= 6) or (first, second) == (0, 7)


def replace_contacts(model: mujoco.MjModel, way: str) -> None:
    """Edit the model in one of the ways of `CONTACTS`. Masses and inertias stay as they are."""
    if way == "exact":
        return
    check_size(model)
    pairs = [[pair.geom1, pair.geom2] for pair in candidate_pairs(model)]
    lacking = [geoms for geoms in pairs if not has_collider(*model.geom_type[geoms])]
    if lacking and way == "capsules":
        _fit_capsules(model, lacking)
    elif lacking:
        _drop(model)


def _fit_capsules(model: mujoco.MjModel, lacking: list[list[int]]) -> None:
    """Every mesh of such a pair, and of two other solids the smaller, or the one that moves."""
    overlapping, types = _overlaps(model), model.geom_type
    is_still = model.body_dofnum[model.body_weldid[model.geom_bodyid]] == 0
    for geom in np.unique(lacking):
        if types[geom] in _MESHES:
            _fit_capsule(model, geom)
    for geoms in lacking:
        if np.isin(types[geoms], _SOLIDS).all():
            _fit_capsule(model, min(geoms, key=lambda g: (is_still[g], model.geom_rbound[g])))
    # The bounding volumes that this phase searches are those of the old shapes.
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
    if new := sorted(_overlaps(model) - overlapping):
        _warn_of_overlaps(", ".join(" with ".join(names) for names in new))


def _fit_capsule(model: mujoco.MjModel, geom: int) -> None:
    """As long as the geom's bounding box, and as thick as the mean of its other two sides."""
    centre, halves = model.geom_aabb[geom].reshape(2, 3)
    longest = 2 - int(halves[::-1].argmax())
    radius = float(np.sqrt(np.delete(halves, longest).prod()))
    half = halves[longest] - radius
    is_round = half < 0.05 * radius
    offset, turn, quat = np.empty(3), np.empty(4), model.geom_quat[geom].copy()
    mujoco.mju_rotVecQuat(offset, centre, quat)
    mujoco.mju_quatZ2Vec(turn, np.eye(3)[longest])
    mujoco.mju_mulQuat(model.geom_quat[geom], quat, turn)
    model.geom_pos[geom] += offset
    model.geom_type[geom] = _GEOM.mjGEOM_SPHERE if is_round else _GEOM.mjGEOM_CAPSULE
    model.geom_size[geom] = [radius, 0 if is_round else half, 0]
    model.geom_rbound[geom] = reach = model.geom_size[geom].sum()
    model.geom_aabb[geom] = [0, 0, 0, radius, radius, reach]
    model.geom_dataid[geom], model.geom_sameframe[geom] = -1, 0


def _overlaps(model: mujoco.MjModel) -> set[tuple[str, ...]]:
    """The geoms that are more than a millimetre inside each other in the reference pose."""
    data = mujoco.MjData(model)
    with quiet_mujoco():
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
    deep = (sorted(c.geom) for c in data.contact if c.dist < -1e-3 and min(c.geom) >= 0)
    return {tuple(name_of(model, "geom", geom) for geom in geoms) for geoms in deep}


@functools.cache
def _warn_of_overlaps(pairs: str) -> None:
    _LOG.warning(
        "Fitted capsules overlap in the model's reference pose, where the geoms do not: %s."
        " If they should not push each other, exclude their bodies in the model.",
        pairs,
    )


def _drop(model: mujoco.MjModel) -> None:
    """Give each kind of geom a contact bit of its own, and an affinity for those that compile."""
    for i, geoms in enumerate(zip(model.pair_geom1, model.pair_geom2, strict=True)):
        if not has_collider(*model.geom_type[list(geoms)]):
            model.pair_margin[i], model.pair_gap[i] = SWITCHED_OFF, -SWITCHED_OFF
    colliding = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
    traits = np.column_stack([model.geom_type, model.geom_contype, model.geom_conaffinity])
    kinds, kind_of = np.unique(traits[colliding], axis=0, return_inverse=True)
    if len(kinds) > _CONTACT_BITS:
        raise ValueError(
            f"contacts='drop' handles up to {_CONTACT_BITS} combinations of a geom's type, contype"
            f" and conaffinity, and the model has {len(kinds)}. Use contacts='capsules'."
        )
    for geom, own in zip(colliding, kind_of.ravel(), strict=True):
        shape, contype, conaffinity = kinds[own]
        model.geom_contype[geom] = 1 << own
        model.geom_conaffinity[geom] = sum(
            1 << bit
            for bit, other in enumerate(kinds)
            if has_collider(shape, other[0]) and contype & other[2] | conaffinity & other[1]
        )
    for field in ("contype", "conaffinity"):
        by_body = getattr(model, f"body_{field}")
        by_body[:] = 0
        np.bitwise_or.at(by_body, model.geom_bodyid, getattr(model, f"geom_{field}"))
