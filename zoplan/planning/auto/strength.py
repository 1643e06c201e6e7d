"""The scale of each control: how much of it moves its joint quickly, whatever its range says."""

import copy

import mujoco
import numpy as np

from zoplan.physics.model.anatomy import translating_dofs
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.auto.probes import Probe

_SECONDS = 0.3  # in this time, a quick move covers a radian or the robot's size
_NUDGE = 1e-3  # the finite-difference step, in normalised controls


def control_scale(probe: Probe) -> np.ndarray:
    """Return the size [nu] of each control that moves its joint quickly, in normalised units.

    It is 1 for a control that has no direct effect on any joint.
    """
    model = copy.copy(probe.model)
    data = copy.copy(probe.data)
    # Limits and friction would hide what a small change does.
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    model.actuator_forcelimited[:] = model.jnt_actfrclimited[:] = model.actuator_actlimited[:] = 0
    data.qvel = 0
    joints = model.dof_jntid
    is_slide = translating_dofs(model)
    travel = np.where(is_slide, probe.size, 1.0)
    spans = np.where(model.jnt_limited, np.ptp(model.jnt_range, axis=1), np.inf)
    travel = np.minimum(travel, np.where(spans > 0, spans, np.inf)[joints])
    resisting = model.dof_damping * travel / _SECONDS + model.jnt_stiffness[joints] * travel
    responses = [_response(model, data, i, unit) for i, unit in enumerate(probe.space.scale)]
    is_driven = np.any([force for force, *_ in responses], axis=0)
    resisting = resisting + model.dof_frictionloss + _loads(probe, is_slide, is_driven)
    found = np.ones(model.nu)
    for control, (force, acceleration, actuator) in enumerate(responses):
        if not force.any():
            continue
        dof = int((np.abs(force * acceleration)).argmax())
        actuator_force, stiffness, damping = actuator
        gear = abs(force[dof] / actuator_force)
        own = gear * gear * (stiffness * travel[dof] + damping * travel[dof] / _SECONDS)
        quick = 2 * travel[dof] / _SECONDS**2 / abs(acceleration[dof])
        found[control] = quick + (resisting[dof] + own) / abs(force[dof])
    return np.where(np.isfinite(found), found, 1.0)


def _loads(probe: Probe, is_slide: np.ndarray, is_driven: np.ndarray) -> np.ndarray:
    """Return the weight that each degree of freedom may have to bear, as a force or a torque."""
    model = probe.model
    data = probe.data
    bodies = probe.model.dof_bodyid
    arms = np.linalg.norm(data.subtree_com[bodies] - data.xanchor[model.dof_jntid], axis=1)
    # A leg carries the whole robot. On a fixed base, a joint carries only what hangs from it.
    floats = np.isin(model.dof_treeid, model.dof_treeid[is_slide & ~is_driven])
    masses = model.body_subtreemass[np.where(floats, model.body_rootid[bodies], bodies)]
    levers = np.where(is_slide, 1.0, np.where(floats, probe.size / 4, arms))
    return np.linalg.norm(model.opt.gravity) * masses * levers


def _response(
    model: mujoco.MjModel, data: mujoco.MjData, control: int, unit: float
) -> tuple[np.ndarray, np.ndarray, tuple[float, float, float]]:
    """Return the response to one `unit` of a control, by finite differences.

    It consists of the joint forces, qacc, and the actuator's own force, stiffness and damping.
    """
    actuator = int(np.searchsorted(model.actuator_ctrladr, control, "right")) - 1
    ends = []
    ctrl = data.ctrl.copy()
    act = data.act.copy()
    with quiet_mujoco():
        for nudge in (0.0, _NUDGE * unit):
            data.ctrl[control] = ctrl[control] + nudge
            # Give the activation the value that it has once it has followed the control.
            if model.actuator_actnum[actuator] == 1:
                integrates = model.actuator_dyntype[actuator] == mujoco.mjtDyn.mjDYN_INTEGRATOR
                data.act[model.actuator_actadr[actuator]] += nudge * (_SECONDS if integrates else 1)
            mujoco.mj_forward(model, data)
            ends.append(np.concatenate([data.qfrc_actuator, data.qacc_smooth, data.actuator_force]))
    data.ctrl = ctrl
    data.act = act
    force, acceleration, own = np.split((ends[1] - ends[0]) / _NUDGE, [model.nv, 2 * model.nv])
    is_affine = model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE
    stiffness, damping = np.abs(model.actuator_biasprm[actuator, 1:3]) * is_affine
    return force, acceleration, (np.abs(own).max(), stiffness, damping)
