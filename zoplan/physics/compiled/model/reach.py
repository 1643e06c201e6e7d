"""Which geoms the joints between them can never bring together."""

import math

import mujoco
import numpy as np

from zoplan.physics.model.parameters import is_primitive

_TURNING = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_BALL.value)
# A body, a point in its frame, and the radius about that point within which a geom stays.
_Ball = tuple[int, np.ndarray, float]


class Reach:
    """Keeps what it has worked out for each geom, since every geom is in many pairs."""

    def __init__(self, model: mujoco.MjModel, any_size: bool = False) -> None:
        """With `any_size`, primitives count as endless, since their sizes are not known yet."""
        self._model = model
        self._known: dict[int, list[_Ball]] = {}
        is_endless = (model.geom_rbound == 0) | (is_primitive(model.geom_type) & any_size)
        self._radii = np.where(is_endless, math.inf, model.geom_rbound).tolist()

    def stay_apart(self, first: int, second: int, margin: float) -> bool:
        """Return whether two geoms stay apart in every pose. Limits are soft, and do not count."""
        ours, theirs = iter(self._balls(first)), iter(self._balls(second))
        a, b = next(ours), next(theirs)
        while a[0] != b[0] and math.isfinite(a[2] + b[2]):
            a, b = (next(ours), b) if a[0] > b[0] else (a, next(theirs))
        return math.isfinite(a[2] + b[2]) and math.dist(a[1], b[1]) > a[2] + b[2] + margin

    def _balls(self, geom: int) -> list[_Ball]:
        """Return a ball that holds the geom, in the frame of its body and of each one above."""
        if geom not in self._known:
            model = self._model
            balls = [(int(model.geom_bodyid[geom]), model.geom_pos[geom], self._radii[geom])]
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
