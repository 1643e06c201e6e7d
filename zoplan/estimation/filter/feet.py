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
        first, second = self._body_of_geom[contact.geom].T
        bodies = np.where(
            first * second, 0, first + second
        )  # 0 if it is no contact with the ground
        if not (feet := sorted(set(bodies.tolist()) - {0})):
            return None
        gaps_by_foot = np.where(np.equal.outer(feet, bodies), contact.dist, np.inf)
        lowest = gaps_by_foot.argmin(axis=1)
        gaps = contact.dist[lowest]
        soles = gaps_by_foot < gaps[:, None] + _SOLE * self._size
        shares = soles / soles.sum(axis=1, keepdims=True)
        centres = shares @ contact.pos
        squares = (shares @ np.square(contact.pos) - centres**2).sum(axis=1)
        frames = contact.frame[lowest].reshape(-1, 3, 3)
        normals = frames[:, 0]
        normals *= np.where(first[lowest], -1.0, 1.0)[:, None]  # so that each points at the robot
        points = centres + gaps[:, None] / 2 * normals
        moving, turning = np.empty((2, len(feet), 3, model.nv))
        for number, body in enumerate(feet):
            mujoco.mj_jac(model, data, moving[number], turning[number], points[number], body)
        tipping = frames[:, 1:] @ turning * np.sqrt(np.abs(squares))[:, None, None]
        jacobians = np.concatenate([frames @ moving, tipping], axis=1)
        return Feet(gaps, jacobians, contact.dim[lowest] > 1)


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
