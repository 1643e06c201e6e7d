"""What tells whether a task suits iLQG: a robot on legs, and a cost that has a slope everywhere."""

import mujoco
import numpy as np
import torch

from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.engine import Engine
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.state import initial_data
from zoplan.tasks.memory import next_memory
from zoplan.tasks.task import Task
from zoplan.tasks.terms import cost_terms, weighted_sum

_LEAST_JOINTS = 2  # that move a limb: a hip and a knee
_LEAST_LIMBS = 2
_TRIALS = 6
_STEPS = 20
_SCALES = (0.0, 10.0, 100.0)  # of the free bodies' offsets in metres, and velocities in m/s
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
    positions = engine.packer.slices["qpos"].start + model.jnt_qposadr[is_free]
    velocities = engine.packer.slices["qvel"].start + model.jnt_dofadr[is_free]
    moved = (np.append(positions, velocities)[:, None] + np.arange(3)).ravel()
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
