"""Which degrees of freedom an actuator moves, directly or through tendons and linkages."""

import mujoco
import numpy as np

_EQUALITY = mujoco.mjtEq
_WRAP = mujoco.mjtWrap


def with_couplings(model: mujoco.MjModel, moved: np.ndarray) -> np.ndarray:
    """Return masks [n, nv] that add to `moved` [n, nv] whatever tendons and equalities couple."""
    is_free = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_FREE.value
    groups = [_along_tendon(model, tendon) for tendon in range(model.ntendon)]
    groups += [_coupled(model, equality) for equality in np.flatnonzero(model.eq_active0).tolist()]
    moved = moved.copy()
    count = -1
    while count != moved.sum():  # repeat, since one group may drive another
        count = moved.sum()
        for group in groups:
            moved[moved[:, group].any(axis=1)] |= group & ~is_free
    return moved


def equality_masks(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask [neq, nv] of the degrees of freedom that each equality can restrain.

    A loop that does not quite close also has small moment arms about the joints that carry it as a
    whole. No load can rest on those.
    """
    masks = np.ones((model.neq, model.nv), bool)
    closes_loop = np.isin(model.eq_type, [_EQUALITY.mjEQ_CONNECT.value, _EQUALITY.mjEQ_WELD.value])
    for equality in np.flatnonzero(closes_loop).tolist():
        masks[equality] = _coupled(model, equality)
    return masks


def _coupled(model: mujoco.MjModel, equality: int) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that an equality couples."""
    kind = int(model.eq_type[equality])
    ends = [model.eq_obj1id[equality], model.eq_obj2id[equality]]
    if kind == _EQUALITY.mjEQ_JOINT:
        return np.isin(model.dof_jntid, ends)
    if kind == _EQUALITY.mjEQ_TENDON:
        return np.any([_along_tendon(model, end) for end in ends if end >= 0], axis=0)
    if kind in (_EQUALITY.mjEQ_CONNECT, _EQUALITY.mjEQ_WELD):
        at_sites = model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE
        return between(model, model.site_bodyid[ends] if at_sites else np.array(ends))
    return np.zeros(model.nv, bool)


def _along_tendon(model: mujoco.MjModel, tendon: int) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that change a tendon's length."""
    path = model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon])
    kinds = model.wrap_type[path]
    ids = model.wrap_objid[path]
    joints, sites = (ids[kinds == kind.value] for kind in (_WRAP.mjWRAP_JOINT, _WRAP.mjWRAP_SITE))
    return np.isin(model.dof_jntid, joints) | between(model, model.site_bodyid[sites])


def between(model: mujoco.MjModel, bodies: np.ndarray) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that move some of the bodies, but not all."""
    moves = np.zeros((len(bodies), model.nv), bool)
    for row, body in zip(moves, bodies.tolist(), strict=True):
        while body:
            row |= model.dof_bodyid == body
            body = model.body_parentid[body]
    return np.asarray(moves.any(axis=0) & ~moves.all(axis=0))
