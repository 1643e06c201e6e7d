"""Which geoms can touch, and with which contact parameters. Decided once, at compile time."""

from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled.model.reach import is_out_of_reach

_DISABLE = mujoco.mjtDisableBit
_GEOM = mujoco.mjtGeom
_NO_CONTACTS = _DISABLE.mjDSBL_CONTACT | _DISABLE.mjDSBL_CONSTRAINT
_MIN_FRICTION = 1e-5
SWITCHED_OFF = -1e6  # the margin of an explicit pair that should never touch
PLANE_MESH = (_GEOM.mjGEOM_PLANE.value, _GEOM.mjGEOM_MESH.value)


@dataclass(frozen=True)
class Pair:
    """Two geoms, the one of lower type first, and the parameters of their contacts."""

    geom1: int
    geom2: int
    condim: int
    friction: tuple[float, ...]
    margin: float
    solref: tuple[float, ...]
    solimp: tuple[float, ...]
    listed: int = -1  # its place among the model's explicit pairs


def has_collider(first_type: int, second_type: int) -> bool:
    """Whether contacts between these types of geom compile, in either order."""
    first, second = sorted((int(first_type), int(second_type)))
    is_simple = first <= _GEOM.mjGEOM_CAPSULE.value and first != _GEOM.mjGEOM_HFIELD
    is_primitive = _GEOM.mjGEOM_SPHERE.value <= second <= _GEOM.mjGEOM_BOX.value
    return (is_simple and is_primitive) or (first, second) == PLANE_MESH


def candidate_pairs(model: mujoco.MjModel) -> list[Pair]:
    """The explicit pairs, and every other pair that passes MuJoCo's filters."""
    if model.opt.disableflags & _NO_CONTACTS:
        return []
    pairs = [_explicit_pair(model, i) for i in range(model.npair)]
    listed = {(pair.geom1, pair.geom2) for pair in pairs}
    ordered = (_by_type(model, *geoms) for geoms in filtered_geoms(model))
    pairs += [_mixed_pair(model, *geoms) for geoms in ordered if geoms not in listed]
    moves = model.body_dofnum[model.body_weldid[model.geom_bodyid]] > 0
    is_terrain = np.isin(model.geom_type, [_GEOM.mjGEOM_PLANE.value, _GEOM.mjGEOM_HFIELD.value])

    def can_touch(pair: Pair) -> bool:
        geoms = [pair.geom1, pair.geom2]
        if not moves[geoms].any() or is_terrain[pair.geom2] or pair.margin <= SWITCHED_OFF:
            return False
        # A still geom may be put within reach later, and that should need no new kernel.
        is_kept = not moves[geoms].all() and has_collider(*model.geom_type[geoms])
        return is_kept or not is_out_of_reach(model, pair.geom1, pair.geom2, pair.margin)

    return list(filter(can_touch, pairs))


def frictions(model: mujoco.MjModel, pairs: list[Pair]) -> np.ndarray:
    """Of pairs that were found in a model which differs from this one in its values, [pairs, 5]."""
    found = (
        _mixed_pair(model, p.geom1, p.geom2) if p.listed < 0 else _explicit_pair(model, p.listed)
        for p in pairs
    )
    return np.array([pair.friction for pair in found]).reshape(-1, 5)


def pair_count(model: mujoco.MjModel) -> int:
    """At least as many as `candidate_pairs` finds, in a small part of its time."""
    return 0 if model.opt.disableflags & _NO_CONTACTS else model.npair + len(filtered_geoms(model))


def meshes_on_planes(model: mujoco.MjModel, pairs: list[Pair]) -> list[int]:
    """The meshes whose hulls a kernel needs."""
    types = model.geom_type
    geoms = [p.geom2 for p in pairs if (types[p.geom1], types[p.geom2]) == PLANE_MESH]
    return sorted(set(model.geom_dataid[geoms].tolist()))


def filtered_geoms(model: mujoco.MjModel) -> list[tuple[int, int]]:
    """The pairs of geoms whose bodies and contact bits let them collide."""
    body = model.geom_bodyid
    weld = model.body_weldid[body]
    parent = model.body_weldid[model.body_parentid[weld]]
    moves = model.body_dofnum[weld] > 0
    filters_parent = not model.opt.disableflags & _DISABLE.mjDSBL_FILTERPARENT
    contype, conaffinity = model.geom_contype, model.geom_conaffinity
    found = []
    for a in np.flatnonzero(contype | conaffinity):
        allowed = (contype[a] & conaffinity | conaffinity[a] & contype) != 0
        allowed &= (weld != weld[a]) & (moves | moves[a])
        if filters_parent and weld[a] != 0:
            allowed &= (weld == 0) | ((parent != weld[a]) & (weld != parent[a]))
        signature = (np.minimum(body, body[a]) << 16) + np.maximum(body, body[a])
        allowed &= ~np.isin(signature, model.exclude_signature)
        found += [(int(a), int(b)) for b in np.flatnonzero(allowed) if b > a]
    return found


def _by_type(model: mujoco.MjModel, a: int, b: int) -> tuple[int, int]:
    return (a, b) if (model.geom_type[a], a) < (model.geom_type[b], b) else (b, a)


def _floats(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.tolist())


def _explicit_pair(model: mujoco.MjModel, i: int) -> Pair:
    return Pair(
        *_by_type(model, int(model.pair_geom1[i]), int(model.pair_geom2[i])),
        int(model.pair_dim[i]),
        _floats(np.maximum(model.pair_friction[i], _MIN_FRICTION)),
        float(model.pair_margin[i]),
        _floats(model.pair_solref[i]),
        _floats(model.pair_solimp[i]),
        i,
    )


def _mixed_pair(model: mujoco.MjModel, a: int, b: int) -> Pair:
    priority = model.geom_priority[[a, b]]
    deciding = np.array([a, b])[priority == priority.max()]
    frictions, solrefs = model.geom_friction[deciding], model.geom_solref[deciding]
    friction = {
        mujoco.mjtFricMix.mjFRICMIX_MAX.value: frictions.max(axis=0),
        mujoco.mjtFricMix.mjFRICMIX_MIN.value: frictions.min(axis=0),
        mujoco.mjtFricMix.mjFRICMIX_GEOMETRIC.value: np.sqrt(frictions[0] * frictions[-1]),
    }[model.opt.fricmix]
    return Pair(
        a,
        b,
        int(model.geom_condim[deciding].max()),
        _floats(np.maximum(friction[[0, 0, 1, 2, 2]], _MIN_FRICTION)),
        float(model.geom_margin[a] + model.geom_margin[b]),
        _floats(solrefs.mean(axis=0) if (solrefs[:, 0] > 0).all() else solrefs.min(axis=0)),
        _floats(model.geom_solimp[deciding].mean(axis=0)),
    )
