"""What simplified contacts have changed in a model, in words."""

import mujoco
import numpy as np

from zoplan.errors import some
from zoplan.physics.model.names import name_of
from zoplan.physics.quiet import quiet_mujoco

Geoms = tuple[int, int]
_GEOM = mujoco.mjtGeom
# The ratio of a geom's width to its thickness from which a capsule is a poor fit. It is lower for
# what is loose, since that rests on its shape.
_MISFIT, _LOOSE_MISFIT = 2.0, 1.2


def describe_dropped(model: mujoco.MjModel, dropped: list[Geoms], kept: list[Geoms]) -> str:
    """Names the pairs, and the bodies that nothing holds up any more."""
    # Only the first few are named, so those of loose things with the surroundings come first.
    is_loose, is_still = _is_loose(model), model.body_weldid[model.geom_bodyid] == 0
    dropped = sorted(
        dropped, key=lambda pair: [not x[list(pair)].any() for x in (is_loose, is_still)]
    )
    message = f"contacts='drop' ignores these pairs of geoms: {_pairs(model, dropped)}."
    losses = []
    for body, supports in _lost_supports(model, dropped, kept).items():
        is_terrain = (model.geom_type[list(supports)] == _GEOM.mjGEOM_HFIELD).all()
        what = "floor, the height field" if is_terrain else "support, geom"
        names = some([name_of(model, "geom", geom) for geom in sorted(supports)])
        losses.append(f"body {name_of(model, 'body', body)} loses its {what} {names}")
    return f"{message} Expect a fall: {some(losses)}." if losses else message


def describe_capsules(original: mujoco.MjModel, fitted: mujoco.MjModel) -> str:
    """Names the geoms that were replaced, those that fit badly, and new overlaps."""
    geoms = np.flatnonzero(original.geom_type != fitted.geom_type).tolist()
    if not geoms:  # a height field has no stand-in
        return ""
    is_loose = _is_loose(original)
    geoms.sort(key=lambda geom: not is_loose[geom])
    names = {geom: name_of(original, "geom", geom) for geom in geoms}
    sentences = [f"contacts='capsules' replaces geom {some(list(names.values()))}."]
    sides = 2000 * np.sort(original.geom_aabb[:, 3:])[:, :2]  # in millimetres
    fits = sides[:, 1] < np.where(is_loose, _LOOSE_MISFIT, _MISFIT) * sides[:, 0]
    if misfits := [geom for geom in geoms if not fits[geom]]:
        sizes = [
            f"{names[geom]} is {sides[geom, 0]:.0f} by {sides[geom, 1]:.0f} mm across and its"
            f" capsule {2000 * fitted.geom_size[geom, 0]:.0f} mm"
            for geom in misfits
        ]
        sentences.append(
            "A flat geom will float above what its face rests on, and sink into what its edge"
            f" touches: {some(sizes)}."
        )
    if overlaps := sorted(_overlaps(fitted) - _overlaps(original)):
        sentences.append(
            "Capsules overlap in the model's reference pose, where the geoms do not:"
            f" {_pairs(original, overlaps)}. If they should not push each other, exclude their"
            " bodies in the model."
        )
    return " ".join(sentences)


def _pairs(model: mujoco.MjModel, pairs: list[Geoms]) -> str:
    return some([" with ".join(name_of(model, "geom", geom) for geom in pair) for pair in pairs])


def _is_loose(model: mujoco.MjModel, slides: bool = False) -> np.ndarray:
    """Return whether the root of each geom's tree has a free joint, or with `slides` a slide."""
    kinds = model.jnt_type
    frees = (kinds == mujoco.mjtJoint.mjJNT_FREE) | (kinds == mujoco.mjtJoint.mjJNT_SLIDE) & slides
    return np.isin(model.body_rootid[model.geom_bodyid], model.jnt_bodyid[frees])


def _lost_supports(
    model: mujoco.MjModel, dropped: list[Geoms], kept: list[Geoms]
) -> dict[int, set[int]]:
    """Return, by the root of each tree that can fall, the geoms below it that it now misses."""
    data, down = mujoco.MjData(model), model.opt.gravity
    if model.nkey:  # which is where a scene usually starts
        mujoco.mj_resetDataKeyframe(model, data, 0)
    mujoco.mj_kinematics(model, data)
    roots, falls = model.body_rootid[model.geom_bodyid], _is_loose(model, slides=True)
    held = {(support, roots[geom]) for pair in kept for support, geom in (pair, pair[::-1])}
    lost: dict[int, set[int]] = {}
    for support, geom in (ordered for pair in dropped for ordered in (pair, pair[::-1])):
        is_loose = falls[geom] and roots[geom] != roots[support] and down.any()
        if is_loose and (support, roots[geom]) not in held and _is_over(data, geom, support):
            lost.setdefault(int(roots[geom]), set()).add(support)
    return lost


def _is_over(data: mujoco.MjData, geom: int, support: int) -> bool:
    model, kind = data.model, data.model.geom_type[support]
    ray = (data.geom_xpos[geom], model.opt.gravity)
    if kind == _GEOM.mjGEOM_HFIELD:
        return True
    if kind in (_GEOM.mjGEOM_MESH.value, _GEOM.mjGEOM_SDF.value):
        return mujoco.mj_rayMesh(model, data, support, *ray) >= 0
    pose = (data.geom_xpos[support], data.geom_xmat[support])
    return mujoco.mju_rayGeom(*pose, model.geom_size[support], *ray, kind) >= 0


def _overlaps(model: mujoco.MjModel) -> set[Geoms]:
    """Return the geoms that overlap by more than a millimetre in the reference pose."""
    data = mujoco.MjData(model)
    with quiet_mujoco():
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
    deep = (c.geom.tolist() for c in data.contact if c.dist < -1e-3 and min(c.geom) >= 0)
    return {(min(geoms), max(geoms)) for geoms in deep}
