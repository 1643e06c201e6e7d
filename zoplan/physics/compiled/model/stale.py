"""Fields that MuJoCo derives from masses, which an edit without `mj_setConst` leaves behind."""

import mujoco
import numpy as np

from zoplan.physics.compiled.model.actuators import reflected

_JOINT = mujoco.mjtJoint
_ROUNDING = 1e-9
_HARMLESS = 1e-5  # a share of a mass that makes no difference in float32


def stale_inertia(model: mujoco.MjModel) -> np.ndarray:
    """Return what the diagonal of `mj_step`'s mass matrix has beyond bodies and armature, [nv].

    It takes the inertia of a simple body, such as a loose box, from `dof_M0`, and only its weight
    from `body_mass`.
    """
    excess, armature = np.zeros(model.nv), model.dof_armature + reflected(model, "dof")[:, 0]
    for dof in np.flatnonzero(model.dof_simplenum):
        joint, body = model.dof_jntid[dof], model.dof_bodyid[dof]
        mass, moments = model.body_mass[body], model.body_inertia[body]
        own = {
            _JOINT.mjJNT_FREE.value: [mass, mass, mass, *moments],
            _JOINT.mjJNT_BALL.value: moments,
            _JOINT.mjJNT_SLIDE.value: [mass],
            _JOINT.mjJNT_HINGE.value: [moments @ model.jnt_axis[joint] ** 2],
        }[model.jnt_type[joint]][dof - model.jnt_dofadr[joint]]
        excess[dof] = model.dof_M0[dof] - armature[dof] - own
    return np.where(np.abs(excess) > _ROUNDING * model.dof_M0, excess, 0.0)


def stale_subtrees(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask of the bodies whose `body_subtreemass` is not the sum of the masses below."""
    totals = model.body_mass.tolist()
    parents = model.body_parentid.tolist()
    for body in range(model.nbody - 1, 0, -1):
        totals[parents[body]] += totals[body]
    return np.abs(totals - model.body_subtreemass) > _HARMLESS * model.body_subtreemass


def has_stale_masses(model: mujoco.MjModel) -> bool:
    """Return whether the model shows that a mass was edited without `mj_setConst`."""
    return bool(stale_inertia(model).any() or stale_subtrees(model).any())
