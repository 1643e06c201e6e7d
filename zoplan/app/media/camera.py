"""Places the camera that looks at a robot."""

from collections.abc import Iterable

import mujoco
import numpy as np

_DISTANCE_PER_RADIUS = 3.6
_SLIDE = mujoco.mjtJoint.mjJNT_SLIDE.value
_FREE = mujoco.mjtJoint.mjJNT_FREE.value


def overview(
    model: mujoco.MjModel, data: mujoco.MjData, points: Iterable[np.ndarray] = ()
) -> mujoco.MjvCamera:
    """Return a camera that shows all that moves, and `points`. It tracks a mobile robot."""
    camera = mujoco.MjvCamera()
    mujoco.mjv_defaultFreeCamera(model, camera)
    moves = model.body_weldid[model.geom_bodyid] > 0
    if not moves.any() or not model.njnt:
        return camera
    places = np.vstack([data.geom_xpos[moves], *points])
    camera.lookat = (places.min(axis=0) + places.max(axis=0)) / 2
    radius = np.linalg.norm(places - camera.lookat, axis=1).max() + model.geom_rbound[moves].max()
    camera.distance = _DISTANCE_PER_RADIUS * radius
    camera.azimuth, camera.elevation = _direction(model, data)
    root = model.jnt_bodyid[0]
    own = model.jnt_bodyid == root
    rails = own & (model.jnt_type == _SLIDE) & ~model.jnt_limited.astype(bool)
    if model.jnt_type[0] == _FREE or rails.any():
        camera.type = mujoco.mjtCamera.mjCAMERA_TRACKING
        camera.trackbodyid = root
    else:
        camera.distance = max(camera.distance, 1.2 * min(model.stat.extent, 4 * radius))
    return camera


def _direction(model: mujoco.MjModel, data: mujoco.MjData) -> tuple[float, float]:
    """Return the azimuth and elevation in degrees. A planar robot is seen nearly face on."""
    slides = model.jnt_type == _SLIDE
    spins = np.abs(data.xaxis[~slides])
    shifts = np.abs(data.xaxis[slides])
    for normal, angles in ((2, (90.0, -70.0)), (1, (90.0, -12.0)), (0, (180.0, -12.0))):
        if (spins[:, normal] > 0.99).all() and (shifts[:, normal] < 0.01).all():
            return angles if model.nq == model.nv else (135.0, -20.0)
    return 135.0, -20.0
