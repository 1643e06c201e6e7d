"""Which geoms the joints between them can never bring together."""

import math

import mujoco
import numpy as np

_TURNING = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_BALL.value)
# A body, a point in its frame, and the radius about that point within which a geom stays.
_Ball = tuple[int, np.ndarray, float]


def is_out_of_reach(model: mujoco.MjModel, first: int, second: int, margin: float) -> bool:
    """Whether two geoms stay apart in every pose. Limits are soft, so they do not count."""
    a, b = (
        (int(model.geom_bodyid[geom]), model.geom_pos[geom], model.geom_rbound[geom] or math.inf)
        for geom in (first, second)
    )
    while a[0] != b[0] and math.isfinite(a[2] + b[2]):
        a, b = (_seen_from_parent(model, a), b) if a[0] > b[0] else (a, _seen_from_parent(model, b))
    return math.dist(a[1], b[1]) > a[2] + b[2] + margin


def _seen_from_parent(model: mujoco.MjModel, ball: _Ball) -> _Ball:
    body, centre, radius = ball
    first = model.body_jntadr[body]
    for joint in reversed(range(first, first + model.body_jntnum[body])):
        pivot = model.jnt_pos[joint]
        swing = math.dist(centre, pivot) if model.jnt_type[joint] in _TURNING else math.inf
        centre, radius = pivot, radius + swing
    turned = np.empty(3)
    mujoco.mju_rotVecQuat(turned, centre, model.body_quat[body])
    radius = math.inf if model.body_mocapid[body] >= 0 else radius
    return int(model.body_parentid[body]), model.body_pos[body] + turned, radius
