"""Which geoms can touch, and with which contact parameters. Decided once, at compile time."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import mujoco
import numpy as np

from zoplan.physics.compiled.model.reach import Reach

_DISABLE = mujoco.mjtDisableBit
_GEOM = mujoco.mjtGeom
_NO_CONTACTS = _DISABLE.mjDSBL_CONTACT | _DISABLE.mjDSBL_CONSTRAINT
_DEFAULTS = mujoco.MjOption()
_CAPSULE_BOX = (_GEOM.mjGEOM_CAPSULE.value, _GEOM.mjGEOM_BOX.value)
# These pairs have a closed form here, whereas MuJoCo searches for their contacts.
_SEARCHED = (
    (_GEOM.mjGEOM_SPHERE.value, _GEOM.mjGEOM_ELLIPSOID.value),
    (_GEOM.mjGEOM_CAPSULE.value, _GEOM.mjGEOM_ELLIPSOID.value),
    (_GEOM.mjGEOM_CAPSULE.value, _GEOM.mjGEOM_CYLINDER.value),
)
MIN_FRICTION = 1e-5
SWITCHED_OFF = -1e6  # the margin of an explicit pair that should never touch


@dataclass(frozen=True)
class Pair:
    """Two geoms, the one of lower type first, and the parameters of their contacts."""

    geom1: int
    geom2: int
    condim: int
    friction: tuple[float, ...]
    margin: float
    gap: float
    solref: tuple[float, ...]
    solimp: tuple[float, ...]
    listed: int = -1  # its place among the model's explicit pairs
    idle: float = 0.0  # the outer part of the margin, in which contacts are listed but do not push


def is_terrain(geom_type: Any) -> Any:
    """Return whether it is a plane or a height field. It takes arrays too."""
    return geom_type <= _GEOM.mjGEOM_HFIELD.value


def has_closed_form(first_type: int, second_type: int) -> bool:
    """Return whether the pair is a plane, sphere or capsule with a primitive, lower type first."""
    is_simple = first_type <= _GEOM.mjGEOM_CAPSULE.value and first_type != _GEOM.mjGEOM_HFIELD.value
    return is_simple and second_type <= _GEOM.mjGEOM_BOX.value


def may_sink(first_type: int, second_type: int) -> bool:
    """Return whether the pair's closed form holds only while the first geom's core is outside.

    The core is a sphere's centre or a capsule's centre line. Inside, MuJoCo's collider decides.
    """
    return (first_type, second_type) in (*_SEARCHED, _CAPSULE_BOX)


def is_approximated(option: Any, first_type: int, second_type: int) -> bool:
    """Return whether MuJoCo's options make it miss the contacts that a closed form gives.

    `option` is a model's `opt` or its description.
    """
    return (first_type, second_type) in _SEARCHED and not searches_precisely(option)


def searches_precisely(option: Any) -> bool:
    """Return whether MuJoCo's search for contacts is at least as precise as it is by default."""
    return bool(
        not option.disableflags & _DISABLE.mjDSBL_NATIVECCD.value
        and option.ccd_iterations >= _DEFAULTS.ccd_iterations
        and option.ccd_tolerance <= _DEFAULTS.ccd_tolerance
    )


def candidate_pairs(
    model: mujoco.MjModel, any_size: bool = False, moved: Collection[int] = ()
) -> list[Pair]:
    """Return the explicit pairs, and every other pair that passes MuJoCo's filters.

    Pairs that can never reach each other are left out. With `any_size`, a primitive reaches all.
    So does a geom among `moved`, which edits may put anywhere.
    """
    if model.opt.disableflags & _NO_CONTACTS:
        return []
    pairs = [_explicit_pair(model, i) for i in range(model.npair)]
    listed, types = {(pair.geom1, pair.geom2) for pair in pairs}, model.geom_type.tolist()
    ordered = ((a, b) if types[a] <= types[b] else (b, a) for a, b in filtered_geoms(model))
    pairs += _mixed_pairs(model, [geoms for geoms in ordered if geoms not in listed])
    pairs = _with_adhesive_gaps(model, pairs)
    moves = (model.body_dofnum[model.body_weldid[model.geom_bodyid]] > 0).tolist()
    reach = Reach(model, any_size)

    def can_touch(pair: Pair) -> bool:
        a, b = pair.geom1, pair.geom2
        if not (moves[a] or moves[b]) or is_terrain(types[b]) or pair.margin <= SWITCHED_OFF:
            return False
        # A still geom may be put within reach later, and that should need no new kernel.
        is_kept = not (moves[a] and moves[b]) and has_closed_form(types[a], types[b])
        return is_kept or a in moved or b in moved or not reach.stay_apart(a, b, pair.margin)

    return list(filter(can_touch, pairs))


def _with_adhesive_gaps(model: mujoco.MjModel, pairs: list[Pair]) -> list[Pair]:
    """Add the gap to the margin of each pair across which an adhesion actuator pulls."""
    bodies = model.actuator_trnid[model.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value, 0]
    adheres = np.isin(model.geom_bodyid, bodies).tolist()
    return [
        replace(pair, margin=pair.margin + pair.gap, gap=0.0, idle=pair.gap)
        if pair.gap > 0 and (adheres[pair.geom1] or adheres[pair.geom2])
        else pair
        for pair in pairs
    ]


def pair_count(model: mujoco.MjModel, most_geoms: int) -> int:
    """Count the pairs that pass MuJoCo's filters, for the first `most_geoms` colliding geoms."""
    if model.opt.disableflags & _NO_CONTACTS:
        return 0
    found = itertools.islice(_partners(model), most_geoms)
    return int(model.npair + sum(len(others) for _, others in found))


def filtered_geoms(model: mujoco.MjModel) -> list[tuple[int, int]]:
    """Return the pairs of geoms whose bodies and contact bits let them collide."""
    return [(a, b) for a, others in _partners(model) for b in others.tolist()]


def _partners(model: mujoco.MjModel) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each geom, and the later ones that it may collide with."""
    body = model.geom_bodyid
    weld = model.body_weldid[body]
    parent = model.body_weldid[model.body_parentid[weld]]
    moves = model.body_dofnum[weld] > 0
    filters_parent = not model.opt.disableflags & _DISABLE.mjDSBL_FILTERPARENT
    contype, conaffinity = model.geom_contype, model.geom_conaffinity
    for a in np.flatnonzero(contype | conaffinity):
        allowed = (contype[a] & conaffinity | conaffinity[a] & contype) != 0
        allowed &= (weld != weld[a]) & (moves | moves[a])
        if filters_parent and weld[a] != 0:
            allowed &= (weld == 0) | ((parent != weld[a]) & (weld != parent[a]))
        signature = (np.minimum(body, body[a]) << 16) + np.maximum(body, body[a])
        allowed &= ~np.isin(signature, model.exclude_signature)
        yield int(a), a + 1 + np.flatnonzero(allowed[a + 1 :])


def _by_type(model: mujoco.MjModel, a: int, b: int) -> tuple[int, int]:
    return (a, b) if (model.geom_type[a], a) < (model.geom_type[b], b) else (b, a)


def _floats(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.tolist())


def _explicit_pair(model: mujoco.MjModel, i: int) -> Pair:
    return Pair(
        *_by_type(model, int(model.pair_geom1[i]), int(model.pair_geom2[i])),
        int(model.pair_dim[i]),
        _floats(np.maximum(model.pair_friction[i], MIN_FRICTION)),
        float(model.pair_margin[i]),
        float(model.pair_gap[i]),
        _floats(model.pair_solref[i]),
        _floats(model.pair_solimp[i]),
        i,
    )


def _mixed_pairs(model: mujoco.MjModel, geoms: list[tuple[int, int]]) -> list[Pair]:
    """Mix each two kinds of surface once, since thousands of pairs have only a few of them."""
    names = ("priority", "condim", "friction", "margin", "gap", "solref", "solimp")
    traits = np.column_stack([getattr(model, f"geom_{name}") for name in names])
    surfaces, known, pairs = [row.tobytes() for row in traits], {}, []
    for a, b in geoms:
        if (key := (surfaces[a], surfaces[b])) not in known:
            known[key] = _mixed_pair(model, a, b)
        pairs.append(replace(known[key], geom1=a, geom2=b))
    return pairs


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
        _floats(np.maximum(friction[[0, 0, 1, 2, 2]], MIN_FRICTION)),
        float(model.geom_margin[a] + model.geom_margin[b]),
        float(model.geom_gap[a] + model.geom_gap[b]),
        _floats(solrefs.mean(axis=0) if (solrefs[:, 0] > 0).all() else solrefs.min(axis=0)),
        _floats(model.geom_solimp[deciding].mean(axis=0)),
    )
