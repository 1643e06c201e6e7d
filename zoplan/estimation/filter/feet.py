"""Finds the bodies of a robot that are near the ground: its feet or wheels, or a knee."""

from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.model.copies import copy_model

# Both are shares of the robot's size.
_REACH = 0.06  # a body that is nearer to the ground than this may be standing on it
_SOLE = 0.004  # a body's points within this of its lowest one touch together


class Feet(NamedTuple):
    """The F bodies that are near the ground.

    Attributes:
        gaps: How far each is above it, [F].
        jacobians: Of each one's point along the normal and two tangents, and of its turning about
            the tangents, times the sole's radius, [F, 5, nv].
        grips: Whether each has friction, [F].
    """

    gaps: np.ndarray
    jacobians: np.ndarray
    grips: np.ndarray


class FootFinder:
    """Runs MuJoCo's collision detection between some `bodies` [nbody] and all that is still.

    Attributes:
        data: Has the kinematics of the last pose.
    """

    def __init__(self, model: mujoco.MjModel, bodies: np.ndarray, size: float) -> None:
        self._model = _feeling_the_ground(model, bodies, _REACH * size)
        self._size = size
        self._body_of_geom = np.where(bodies, model.body_weldid, 0)[model.geom_bodyid]
        self.data = mujoco.MjData(self._model)

    def feet(self, qpos: np.ndarray) -> Feet | None:
        """Return the feet in a pose, or None if nothing is near the ground."""
        model, data = self._model, self.data
        data.qpos = qpos
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_collision):
            stage(model, data)
        if not data.ncon:
            return None
        contact = data.contact
        sides = self._body_of_geom[contact.geom]
        gaps = contact.dist.tolist()
        by_body: dict[int, list[int]] = {}
        for number, (first, second) in enumerate(sides.tolist()):
            if bool(first) != bool(second):
                by_body.setdefault(first or second, []).append(number)
        if not by_body:
            return None
        lowest = [min(numbers, key=gaps.__getitem__) for numbers in by_body.values()]
        frames = contact.frame[lowest].reshape(-1, 3, 3)
        frames[sides[lowest, 0] > 0, 0] *= -1  # so that each normal points at the robot
        places = contact.pos
        moving, turning = np.empty((2, len(lowest), 3, model.nv))
        radii = np.zeros(len(lowest))
        for foot, (body, numbers) in enumerate(by_body.items()):
            gap = gaps[lowest[foot]]
            sole = [number for number in numbers if gaps[number] < gap + _SOLE * self._size]
            point = places[sole[0]]
            if len(sole) > 1:
                point = places[sole].mean(axis=0)
                radii[foot] = np.abs(places[sole] - point).max()
            mujoco.mj_jac(
                model, data, moving[foot], turning[foot], point + gap / 2 * frames[foot, 0], body
            )
        tipping = frames[:, 1:] @ turning * radii[:, None, None]
        jacobians = np.concatenate([frames @ moving, tipping], axis=1)
        return Feet(contact.dist[lowest], jacobians, contact.dim[lowest] > 1)


def _feeling_the_ground(model: mujoco.MjModel, bodies: np.ndarray, reach: float) -> mujoco.MjModel:
    """Return a copy in which only those bodies [nbody] and the ground collide, within `reach`."""
    model = copy_model(model)
    is_own = bodies[model.geom_bodyid]
    is_still = model.body_treeid[model.geom_bodyid] < 0
    ground_types = np.bitwise_or.reduce(model.geom_contype[is_still])
    ground_affinities = np.bitwise_or.reduce(model.geom_conaffinity[is_still])
    touches = (model.geom_contype & ground_affinities) | (model.geom_conaffinity & ground_types)
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    model.geom_contype = is_own & (touches != 0)
    model.geom_conaffinity = is_still & collides
    model.body_contype = bodies
    model.body_conaffinity = model.body_treeid < 0
    model.geom_margin[is_own] = model.body_margin[bodies] = model.pair_margin[:] = reach
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_MIDPHASE.value
    return model
