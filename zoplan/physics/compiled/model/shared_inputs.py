"""Which of a model's values are inputs of a kernel, and where MuJoCo places attached frames."""

import mujoco
import numpy as np

from zoplan.physics.model.parameters import DERIVED, KINDS, is_primitive

_SAME_FRAME = mujoco.mjtSameFrame
_READ_CONSTANTS = ("invweight0", "length0", "acc0", "fluid")
_OF_TENDONS = ("tendon_damping", "tendon_frictionloss", "tendon_stiffness")
_FEW_TENDONS = 16
POSES = ("body_pos", "body_quat", "geom_pos", "geom_quat", "site_pos", "site_quat")
"""Each row of these fields is a kind of edit by itself, named as in "body_pos 3"."""
_IDENTITY = np.array([1.0, 0, 0, 0])


def _fields_of(kinds: frozenset[str]) -> frozenset[str]:
    """Return the parameters of these kinds, with the constants that the kernel needs with them."""
    fields = {name for kind in kinds for name in KINDS.get(kind, ())}
    if "gain" in kinds:  # a planner's PD servo has its motor's gain in its force range
        fields.add("actuator_forcerange")
    derived = {name for field in fields for name in DERIVED.get(field, ())}
    return frozenset(fields | {name for name in derived if name.endswith(_READ_CONSTANTS)})


def placement_masks(
    model: mujoco.MjModel, still: np.ndarray, collides: np.ndarray
) -> dict[str, np.ndarray]:
    """Return masks of the poses that can be inputs at no cost in speed, by field.

    `still` [nbody] marks the bodies that no joint moves, and `collides` [ngeom] the geoms that are
    in some pair.
    """
    carries_motion = ~still
    carries_collider = np.zeros(model.nbody, bool)
    carries_collider[model.geom_bodyid[collides]] = True
    for body, parent in reversed(list(enumerate(model.body_parentid.tolist()))):
        carries_motion[parent] |= carries_motion[body]
        carries_collider[parent] |= carries_collider[body]
    still_geoms, still_sites = still[model.geom_bodyid], still[model.site_bodyid]
    rows = {
        "body_pos": ~carries_motion,
        "body_quat": ~carries_motion & ~carries_collider,
        "geom_pos": still_geoms,
        "geom_quat": still_geoms & ~collides,
        "site_pos": still_sites,
        "site_quat": still_sites,
    }
    return {name: _whole_rows(model, name, chosen) for name, chosen in rows.items()}


def edit_masks(
    model: mujoco.MjModel, kinds: frozenset[str], still: np.ndarray
) -> dict[str, np.ndarray]:
    """Return masks of the entries that an edit of these kinds of parameter can change, by field."""
    masks = {name: np.ones(getattr(model, name).shape, bool) for name in sorted(_fields_of(kinds))}
    # An edit to a joint's damping or friction must not give each of a body's muscles some.
    for name in masks.keys() & _OF_TENDONS if model.ntendon > _FEW_TENDONS else ():
        masks[name] = getattr(model, name) != 0
    if "size" in kinds:
        masks["geom_size"] = _whole_rows(model, "geom_size", is_primitive(model.geom_type))
    # Until `mj_setConst` is called, a geom or site at the inertial frame moves along with it.
    for kind, attribute in (("com", "pos"), ("inertia axes", "quat")):
        for owner in ("geom", "site") if kind in kinds else ():
            name, moves = f"{owner}_{attribute}", ~still[getattr(model, f"{owner}_bodyid")]
            masks[name] = _whole_rows(model, name, moves)
    for name, row in _edited_poses(kinds):
        masks[name] = np.array(masks.get(name, np.zeros(getattr(model, name).shape, bool)))
        masks[name][row] = True
    return masks


def moved_geoms(model: mujoco.MjModel, kinds: frozenset[str]) -> set[int]:
    """Return the geoms whose place an edit of these kinds can change."""
    rows = _edited_poses(kinds)
    bodies = {row for name, row in rows if name.startswith("body")}
    for body, parent in enumerate(model.body_parentid.tolist()):
        if parent in bodies:
            bodies.add(body)
    geoms = np.flatnonzero(np.isin(model.geom_bodyid, list(bodies))).tolist()
    return {*geoms, *(row for name, row in rows if name == "geom_pos")}


def _edited_poses(kinds: frozenset[str]) -> list[tuple[str, int]]:
    parts = (kind.partition(" ") for kind in sorted(kinds))
    return [(name, int(row)) for name, _, row in parts if name in POSES]


def apply_shared_frames(model: mujoco.MjModel, fields: dict[str, np.ndarray]) -> None:
    """Overwrite the offsets that MuJoCo skips, because it has marked two frames as the same."""
    ipos, iquat = fields["body_ipos"], fields["body_iquat"]
    ipos[model.body_sameframe == _SAME_FRAME.mjSAMEFRAME_BODY.value] = 0
    iquat[model.body_sameframe != _SAME_FRAME.mjSAMEFRAME_NONE.value] = _IDENTITY
    for owner in ("geom", "site"):
        pos, quat = fields[f"{owner}_pos"], fields[f"{owner}_quat"]
        same, bodies = getattr(model, f"{owner}_sameframe"), getattr(model, f"{owner}_bodyid")
        at_body = same == _SAME_FRAME.mjSAMEFRAME_BODY.value
        at_inertia = same == _SAME_FRAME.mjSAMEFRAME_INERTIA.value
        turns_with_inertia = at_inertia | (same == _SAME_FRAME.mjSAMEFRAME_INERTIAROT.value)
        pos[at_body] = 0
        pos[at_inertia] = ipos[bodies[at_inertia]]
        quat[at_body | (same == _SAME_FRAME.mjSAMEFRAME_BODYROT.value)] = _IDENTITY
        quat[turns_with_inertia] = iquat[bodies[turns_with_inertia]]


def _whole_rows(model: mujoco.MjModel, name: str, rows: np.ndarray) -> np.ndarray:
    return np.broadcast_to(rows[:, None], getattr(model, name).shape)
