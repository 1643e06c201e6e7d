"""Which geoms the joints between them can never bring together."""

import math

import mujoco
import numpy as np

_TURNING = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_BALL.value)
# A body, a point in its frame, and the radius about that point within which a geom stays.
_Ball = tuple[int, np.ndarray, float]


class Reach:
    """Keeps what it has worked out for each geom, since every geom is in many pairs."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model, self._known = model, dict[int, list[_Ball]]()

    def stay_apart(self, first: int, second: int, margin: float) -> bool:
        """Whether two geoms do so in every pose. Limits are soft, so they do not count."""
        ours, theirs = iter(self._balls(first)), iter(self._balls(second))
        a, b = next(ours), next(theirs)
        while a[0] != b[0] and math.isfinite(a[2] + b[2]):
            a, b = (next(ours), b) if a[0] > b[0] else (a, next(theirs))
        return math.isfinite(a[2] + b[2]) and math.dist(a[1], b[1]) > a[2] + b[2] + margin

    def _balls(self, geom: int) -> list[_Ball]:
        """As seen from the geom's body, and from each one above it."""
        if geom not in self._known:
            model, radius = self._model, float(self._model.geom_rbound[geom]) or math.inf
            balls = [(int(model.geom_bodyid[geom]), model.geom_pos[geom], radius)]
            while balls[-1][0] and math.isfinite(balls[-1][2]):
                balls.append(_seen_from_parent(model, balls[-1]))
            self._known[geom] = balls
        return self._known[geom]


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
