"""Whether a task suits iLQG: a robot that walks or balances, and a cost that never levels off."""

import copy

import mujoco
import numpy as np
import torch

from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.engine import Engine
from zoplan.physics.model.anatomy import robot_dofs
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.state import FULL_STATE, StatePacker, initial_data
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.auto.probes import Probe
from zoplan.tasks.memory import next_memory
from zoplan.tasks.task import Task
from zoplan.tasks.terms import cost_terms, weighted_sum

_LEAST_JOINTS = 2  # that move a limb: a hip and a knee
_LEAST_LIMBS = 2
_LOCKING_ARMATURE = 1e6  # times a joint's own inertia
_SETTLING_STEPS = 50
_NUDGE = 1e-7
_TOPPLING_RATE = 2.0  # per second, at which a lean grows exponentially
_MOST_DOFS = 128  # for the test of toppling, whose time grows with their cube
_TRIALS = 6
_STEPS = 20
_SCALES = (0.0, 10.0, 100.0)  # of the offsets of free bodies and slides, in metres and in m/s
_LEAST_GROWTH = 3.0  # of a cost that does not level off, from the second scale to the third
_JOINT = mujoco.mjtJoint


def has_legs(model: mujoco.MjModel) -> bool:
    """Return whether a free body stands under gravity on limbs that its motors fold.

    A limb is a chain of driven joints with ranges, with a colliding geom beyond its second joint.
    So wheels are no limbs, since they have no ranges.
    """
    unable = int(mujoco.mjtDisableBit.mjDSBL_CONTACT) | int(mujoco.mjtDisableBit.mjDSBL_GRAVITY)
    if model.opt.disableflags & unable or not model.opt.gravity.any():
        return False
    on_joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
    joints = np.unique(model.actuator_trnid[on_joints, 0])
    joints = joints[model.jnt_limited[joints].astype(bool)]
    own = np.bincount(model.jnt_bodyid[joints], minlength=model.nbody)
    # For each body: the driven joints above it, and the body with the first of them.
    above = own.copy()
    limb = np.arange(model.nbody)
    for body, parent in enumerate(model.body_parentid.tolist()):
        if body and above[parent]:
            above[body] += above[parent]
            limb[body] = limb[parent]
    bodies = model.geom_bodyid[(model.geom_contype | model.geom_conaffinity) != 0]
    limbs = np.unique(limb[bodies[above[bodies] >= _LEAST_JOINTS]])
    free_bodies = model.jnt_bodyid[model.jnt_type == _JOINT.mjJNT_FREE.value]
    counts = np.bincount(model.body_rootid[limbs], minlength=model.nbody)
    return bool((counts[free_bodies] >= _LEAST_LIMBS).any())


def topples(probe: Probe) -> bool:
    """Return whether the robot would fall over from its first pose if its motors were locked.

    Noise topples such a robot within the horizon, unless the rollouts have feedback.
    """
    is_driven = robot_dofs(probe.model).is_driven
    is_robot = np.isin(probe.model.dof_treeid, probe.model.dof_treeid[is_driven])
    if (is_robot == is_driven).all() or probe.model.nv > _MOST_DOFS:
        return False
    model = copy_model(probe.model)
    model.dof_armature[is_driven] = _LOCKING_ARMATURE * model.dof_M0[is_driven]
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST  # stiff servos stay stable
    data = copy.copy(probe.data)
    passive = np.flatnonzero(np.tile(is_robot & ~is_driven, 2))
    with quiet_mujoco():
        mujoco.mj_step(model, data, _SETTLING_STEPS)  # onto its contacts
        transition = _transition(model, data, passive)
    growth = np.abs(np.linalg.eigvals(np.nan_to_num(transition))).max()
    return bool(growth > 1 + _TOPPLING_RATE * model.opt.timestep)


def _transition(model: mujoco.MjModel, data: mujoco.MjData, entries: np.ndarray) -> np.ndarray:
    """Return one step's Jacobian for some entries of the positions and velocities.

    `mjd_transitionFD` would refuse a model in which any sensor or actuator has a delay.
    """
    start = StatePacker(model).pack(data)
    origin = data.qpos.copy()

    def stepped(change: np.ndarray) -> np.ndarray:
        mujoco.mj_setState(model, data, start, FULL_STATE)
        mujoco.mj_integratePos(model, data.qpos, change[: model.nv], 1.0)
        data.qvel += change[model.nv :]
        mujoco.mj_step(model, data)
        moved = np.empty(model.nv)
        mujoco.mj_differentiatePos(model, moved, 1.0, origin, data.qpos)
        return np.concatenate([moved, data.qvel])[entries]

    nudges = _NUDGE * np.eye(2 * model.nv)[entries]
    return np.array([stepped(nudge) - stepped(-nudge) for nudge in nudges]).T / (2 * _NUDGE)


def levels_off(task: Task) -> bool:
    """Return whether the cost stops growing far from the start, as a reward between 0 and 1 does.

    A quadratic model says little about such a cost, and the time is better spent on samples.
    """
    model = copy_model(task.model)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    engine = Engine(model, "mujoco", threads=1)
    data = initial_data(model)
    state = engine.packer.pack(data)
    is_free = model.jnt_type == _JOINT.mjJNT_FREE.value
    is_slide = model.jnt_type == _JOINT.mjJNT_SLIDE.value
    translations = []
    for name, addresses in (("qpos", model.jnt_qposadr), ("qvel", model.jnt_dofadr)):
        places = engine.packer.slices[name].start + addresses
        translations += [places[is_slide], (places[is_free, None] + np.arange(3)).ravel()]
    moved = np.concatenate(translations)
    directions = np.random.default_rng(0).normal(size=(_TRIALS, len(moved)))
    starts = np.tile(state, (len(_SCALES) * _TRIALS, 1))
    starts[:, moved] += np.vstack([scale * directions for scale in _SCALES])
    controls = Controls(torch.tensor(data.ctrl).expand(len(starts), _STEPS, -1))
    request = Request(state, controls, 1, frozenset(), starts=starts, are_starts_drawn=True)
    try:
        trials = engine.rollout(request, torch.float32)
        trials.memory = next_memory(task, trials.initial, None)
        costs = weighted_sum(cost_terms(task, trials), trials.failed)
    # The task's params may be set later, and the first tick reports any real error.
    except Exception:
        return False
    home, near, far = costs.view(len(_SCALES), -1)
    return bool((far - home).abs().mean() <= _LEAST_GROWTH * (near - home).abs().mean())
