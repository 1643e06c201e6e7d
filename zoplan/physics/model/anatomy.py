"""Which part of a model is the robot, and how large it is."""

from typing import NamedTuple

import mujoco
import numpy as np

_MOST_BALLS = 512  # of which every pair is measured for a robot's size


class RobotDofs(NamedTuple):
    """Masks [nv] of the degrees of freedom that a motor drives, and of the robot's own.

    The robot is every tree with a driven joint. If a motor acts on anything but a joint, it is the
    whole model.
    """

    is_driven: np.ndarray
    is_own: np.ndarray


def robot_dofs(model: mujoco.MjModel) -> RobotDofs:
    """Return which degrees of freedom are driven, and which belong to the robot."""
    on_joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
    is_driven = np.isin(model.dof_jntid, model.actuator_trnid[on_joints, 0])
    is_own = np.isin(model.dof_treeid, model.dof_treeid[is_driven])
    return RobotDofs(is_driven, is_own if on_joints.all() else np.ones(model.nv, bool))


def robot_size(model: mujoco.MjModel, data: mujoco.MjData) -> float:
    """Return the diameter of the largest tree of moving bodies, including its geoms."""
    sizes = []
    for root in np.unique(model.body_rootid[model.dof_bodyid]):
        bodies = (model.body_rootid == root) & (model.body_weldid > 0)
        geoms = bodies[model.geom_bodyid]
        points = np.vstack([data.xpos[bodies], data.xipos[bodies], data.geom_xpos[geoms]])
        radii = np.concatenate([np.zeros(2 * bodies.sum()), model.geom_rbound[geoms]])
        sizes.append(_diameter(points, radii))
    return max(sizes, default=0.0) or 1.0


def translating_dofs(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask [nv] of the degrees of freedom that are measured in metres."""
    kinds = model.jnt_type[model.dof_jntid]
    place_in_joint = np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid]
    is_free = kinds == mujoco.mjtJoint.mjJNT_FREE.value
    return (kinds == mujoco.mjtJoint.mjJNT_SLIDE.value) | (is_free & (place_in_joint < 3))


def _diameter(centres: np.ndarray, radii: np.ndarray) -> float:
    """Return the diameter of a set of balls, [B, 3] and [B]. For many it may be 2% too small."""
    if len(centres) > _MOST_BALLS:
        # Only the balls that reach farthest in some direction can be at the ends of a diameter.
        half = np.random.default_rng(0).normal(size=(_MOST_BALLS // 2, 3))
        half /= np.linalg.norm(half, axis=1, keepdims=True)
        outermost = np.unique([(centres @ way + radii).argmax() for way in (*half, *-half)])
        centres = centres[outermost]
        radii = radii[outermost]
    apart = np.linalg.norm(centres[:, None] - centres, axis=2)
    return float((apart + radii + radii[:, None]).max())
