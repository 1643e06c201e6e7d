"""Links whose collision shapes overlap by design, and so must not push each other."""

from collections import Counter

import mujoco
import numpy as np

from zoplan.physics.quiet import quiet_mujoco
from zoplan.robots.urdf.limits import NO_LIMIT

_POSES = 40
_NEARLY_ALWAYS = 0.9


def lasting_overlaps(model: mujoco.MjModel) -> list[tuple[str, str]]:
    """Return the pairs of bodies that touch in nearly every pose, or across a fixed base's joint.

    MuJoCo itself filters out contacts between parent and child, unless the parent is static.
    """
    data = mujoco.MjData(model)
    random = np.random.default_rng(0)
    scalar = model.jnt_type >= mujoco.mjtJoint.mjJNT_SLIDE.value
    ranges = np.where(model.jnt_limited[:, None], model.jnt_range, [-np.pi, np.pi])[scalar]
    is_open = abs(ranges) >= NO_LIMIT  # an unlimited end is put one turn from the other end
    ranges = np.where(is_open, ranges[:, ::-1] + [-2 * np.pi, 2 * np.pi], ranges)
    counts: Counter[tuple[int, ...]] = Counter()
    with quiet_mujoco():
        for _ in range(_POSES):
            data.qpos[model.jnt_qposadr[scalar]] = random.uniform(*ranges.T)
            mujoco.mj_kinematics(model, data)
            mujoco.mj_collision(model, data)
            touching = np.sort(model.geom_bodyid[data.contact.geom], axis=1)
            counts.update(set(map(tuple, touching.tolist())))
    weld = model.body_weldid

    def is_adjacent(still: int, moving: int) -> bool:
        return bool(weld[still] == 0 and weld[model.body_parentid[weld[moving]]] == 0)

    return [
        (model.body(a).name, model.body(b).name)
        for (a, b), count in sorted(counts.items())
        if count >= _NEARLY_ALWAYS * _POSES or is_adjacent(a, b) or is_adjacent(b, a)
    ]
