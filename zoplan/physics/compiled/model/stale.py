"""Fields that MuJoCo derives from masses, which an edit without `mj_setConst` leaves behind."""

import mujoco
import numpy as np

from zoplan.physics.model.randomization import Variants

_JOINT = mujoco.mjtJoint
_ROUNDING = 1e-9


def stale_inertia(model: mujoco.MjModel, variants: Variants | None) -> np.ndarray:
    """What `mj_step` has on its mass matrix's diagonal beyond the bodies and armature, [nv].

    It takes the inertia of a simple body, such as a loose box, from `dof_M0`, and only its weight
    from `body_mass`. Draws of the masses bring `dof_M0` up to date.
    """
    excess = np.zeros(model.nv)
    if variants is not None and (variants.masses != 1).any():
        return excess
    for dof in np.flatnonzero(model.dof_simplenum):
        joint, body = model.dof_jntid[dof], model.dof_bodyid[dof]
        mass, moments = model.body_mass[body], model.body_inertia[body]
        own = {
            _JOINT.mjJNT_FREE.value: [mass, mass, mass, *moments],
            _JOINT.mjJNT_BALL.value: moments,
            _JOINT.mjJNT_SLIDE.value: [mass],
            _JOINT.mjJNT_HINGE.value: [moments @ model.jnt_axis[joint] ** 2],
        }[model.jnt_type[joint]][dof - model.jnt_dofadr[joint]]
        excess[dof] = model.dof_M0[dof] - model.dof_armature[dof] - own
    return np.where(np.abs(excess) > _ROUNDING * model.dof_M0, excess, 0.0)


def has_stale_masses(model: mujoco.MjModel) -> bool:
    """Whether the edit can be told from the model."""
    totals = model.body_mass.copy()
    for body in range(model.nbody - 1, 0, -1):
        totals[model.body_parentid[body]] += totals[body]
    return bool(stale_inertia(model, None).any()) or not np.allclose(totals, model.body_subtreemass)
