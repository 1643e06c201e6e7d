"""What the ground tells of a robot on legs or wheels.

Contacts are too stiff for a filter: a millimetre decides whether a foot carries the robot.
So the filter's model lacks the robot's contacts, and their forces are part of the unknown force.
That force is then shared out among the feet or wheels. Each one that bears a load is taken to be at
rest on the ground, the more firmly the larger its load is. This is leg or wheel odometry.
"""

import math
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.linalg import lapack

from zoplan.estimation.filter.feet import Feet, FootFinder
from zoplan.physics.model.anatomy import robot_dofs, translating_dofs
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_FREE = mujoco.mjtJoint.mjJNT_FREE.value
# Lengths are shares of the robot's size, and forces are shares of its weight.
_BASE_ERROR = 0.1  # of the model's force on the base
_JOINT_ERROR = 0.02  # of the model's other forces, and of its torques in weights times sizes
_LEAST_LOAD = 0.05
_PRESSED = 0.003  # how far a foot is pushed into the ground, to measure how soft that is
_CREEP = 0.02  # per second, at which even a firm foot may move
_SLIP = 0.015  # the density of a foot's variance of velocity, over the fourth power of its speed
_BUMP_SECONDS = 0.05  # the density of a foot's variance of height, over the ground's roughness
_LEAST_ROUGHNESS = 0.002
_LOADED_HEIGHTS = 3.0  # times the roughness, from which a foot is not expected to bear a load
_LEARNING_SECONDS = 1.0  # for the roughness and the disturbance


def grounded_dofs(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    """Return a mask [nv] of the trees that have driven joints, and that only the ground carries.

    `data` must have the model's kinematics.
    """
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides[model.pair_geom1] = collides[model.pair_geom2] = True
    trees = model.body_treeid[model.geom_bodyid[collides]]
    flags = model.opt.disableflags
    if flags & mujoco.mjtDisableBit.mjDSBL_CONTACT.value or not (trees < 0).any():
        return np.zeros(model.nv, bool)
    is_driven = robot_dofs(model).is_driven
    is_free = model.jnt_type[model.dof_jntid] == _FREE
    falls = (data.xaxis[model.dof_jntid] @ model.opt.gravity != 0) | is_free
    falls &= model.opt.gravity.any() & _base_translations(model) & ~is_driven
    walkers = set(model.dof_treeid[falls]) & set(model.dof_treeid[is_driven]) & set(trees)
    return np.isin(model.dof_treeid, list(walkers))


def lifted(model: mujoco.MjModel, dofs: np.ndarray) -> mujoco.MjModel:
    """Return a copy in which the trees of those degrees of freedom [nv] touch nothing."""
    model = copy_model(model)
    bodies = np.isin(model.body_treeid, model.dof_treeid[dofs])
    geoms = bodies[model.geom_bodyid]
    model.body_contype[bodies] = model.body_conaffinity[bodies] = 0
    model.geom_contype[geoms] = model.geom_conaffinity[geoms] = 0
    model.pair_margin[geoms[model.pair_geom1] | geoms[model.pair_geom2]] = -(mujoco.mjMAXVAL**0.25)
    return model


class Evidence(NamedTuple):
    """Linear measurements of the errors of qpos and qvel.

    Attributes:
        slopes: [K, 2 nv].
        residuals, variances: [K].
    """

    slopes: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray


class Ground:
    """Follows the feet or wheels of the trees with those degrees of freedom [nv].

    Attributes:
        usual_force: The deviation of the ground's force on each degree of freedom, [nv].
        rising: A mask [nv] of the degrees of freedom that can raise a base.
        disturbance: The lasting part of the unknown force that no contact explains, [nv].
    """

    def __init__(self, model: mujoco.MjModel, dofs: np.ndarray, lengths: np.ndarray) -> None:
        self.dofs = dofs
        self._size = lengths[translating_dofs(model)].max()
        bodies = np.isin(model.body_treeid, model.dof_treeid[dofs])
        self._weight = model.body_mass[bodies].sum() * np.linalg.norm(model.opt.gravity)
        self._model = model
        self._finder = FootFinder(model, bodies, self._size)
        free = np.flatnonzero((model.jnt_type == _FREE) & bodies[model.jnt_bodyid])
        self._free_bodies = np.c_[model.jnt_bodyid[free], model.jnt_dofadr[free]].tolist()
        self.rising = dofs & _base_translations(model)
        errors = _JOINT_ERROR * np.where(translating_dofs(model), 1.0, self._size)
        errors[self.rising] = _BASE_ERROR
        self._precision = dofs / (self._weight * errors)
        self.usual_force = self._weight * np.where(self.rising, 0.5, 0.05 * self._size) * dofs

    def restart(self, state: np.ndarray) -> np.ndarray:
        """Begin at a flat state. Return the force [nv] that carries the robot at rest there."""
        model, data = self._model, self._finder.data
        mujoco.mj_setState(model, data, state, FULL_STATE)
        data.qvel = 0
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_fwdVelocity):
            stage(model, data)
        self.disturbance = np.zeros(model.nv)
        self._roughness = (5 * _LEAST_ROUGHNESS * self._size) ** 2
        carrying = data.qfrc_bias * self.rising
        self._sinking = self._sinking_at(state, -carrying / self._weight)
        return carrying

    def evidence(
        self, motion: np.ndarray, force: np.ndarray, covariance: np.ndarray, seconds: float
    ) -> Evidence | None:
        """Return what the loaded feet say of a motion, given the unknown force [nv].

        `covariance` begins with the errors of qpos and qvel. `seconds` is the time since the last
        call. The result is None if nothing bears a load.
        """
        nq, nv = self._model.nq, self._model.nv
        feet = self._finder.feet(motion[:nq])
        if feet is None:
            return None
        rate = 1 - math.exp(-seconds / _LEARNING_SECONDS)
        roughness = self._roughness + (_LEAST_ROUGHNESS * self._size) ** 2
        loads, unexplained = self._share_out(force, feet, roughness)
        self.disturbance += rate * (unexplained - self.disturbance)
        # An error of the model's torques looks like a load, also on a foot that is in the air.
        lifts = np.maximum(feet.gaps - max(0.0, feet.gaps.min()), 0.0)
        loads *= np.exp(-(lifts**2) / roughness)
        is_loaded = loads > _LEAST_LOAD
        if not is_loaded.any():
            return None
        loads = loads[is_loaded]
        count = len(loads)
        gaps = feet.gaps[is_loaded] + loads * self._sinking
        self._roughness += rate * (loads @ gaps**2 / loads.sum() - self._roughness)

        qvel = motion[nq : nq + nv]
        sliding = (feet.jacobians[:, 1:3] * feet.grips[:, None, None])[is_loaded]
        velocities = sliding @ qvel
        doubt = ((sliding @ covariance[nv : 2 * nv, nv : 2 * nv]) * sliding).sum(axis=(1, 2))
        # Feet slip as they land and as they leave. So the slowest ones count by far the most.
        squared_speeds = (np.square(velocities).sum(axis=1) + doubt) / self._size**2 + _CREEP**2
        slip_variances = _SLIP * (self._size * squared_speeds) ** 2 / loads

        slopes = np.zeros((3 * count, 2 * nv))
        slopes[:count, :nv] = feet.jacobians[is_loaded, 0]
        slopes[count:, nv:] = sliding.reshape(-1, nv)
        for body, first in self._free_bodies:
            # Turning the robot together with its velocity must leave a resting foot at rest.
            x, y, z = qvel[first : first + 3].tolist()
            turning = [[0, -z, y], [z, 0, -x], [-y, x, 0]] @ self._finder.data.xmat[body].reshape(
                3, 3
            )
            slopes[count:, first + 3 : first + 6] = (
                slopes[count:, nv + first : nv + first + 3] @ turning
            )
        # Measurements that come more often each say less.
        variances = np.append(_BUMP_SECONDS * roughness / loads, slip_variances.repeat(2)) / seconds
        return Evidence(slopes, -np.append(gaps, velocities), variances)

    def _sinking_at(self, state: np.ndarray, downwards: np.ndarray) -> float:
        """Return how deep the model's soft ground lets a foot sink that bears the whole weight."""
        model = self._model
        data = mujoco.MjData(model)
        mujoco.mj_setState(model, data, state, FULL_STATE)
        data.qvel = 0
        for _ in range(int(1 / _PRESSED)):
            feet = self._finder.feet(data.qpos)
            if feet is not None and feet.gaps.min() < -_PRESSED * self._size:
                with quiet_mujoco():
                    mujoco.mj_inverse(model, data)
                force = np.linalg.norm(data.qfrc_constraint[self.rising])
                return float(-feet.gaps.clip(max=0).sum() * self._weight / force) if force else 0.0
            mujoco.mj_integratePos(model, data.qpos, downwards, _PRESSED * self._size)
        return 0.0

    def _share_out(
        self, force: np.ndarray, feet: Feet, roughness: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the feet's normal forces in weights [F], and what is left of the force [nv]."""
        heights = feet.gaps - feet.gaps.min()
        likely = self._weight / (1 + heights**2 / (_LOADED_HEIGHTS**2 * roughness)) ** 2
        effects = feet.jacobians * likely[:, None, None]
        effects[:, 1:3] *= feet.grips[:, None, None]
        effects = effects.reshape(-1, len(force))
        weighted = effects * self._precision
        normal_matrix = weighted @ weighted.T + np.eye(len(effects))
        shares = lapack.dposv(normal_matrix, weighted @ (force * self._precision))[1]
        return shares[::5] * likely / self._weight, (force - shares @ effects) * self.dofs


def _base_translations(model: mujoco.MjModel) -> np.ndarray:
    """Return a mask [nv] of the translations of each tree's first body."""
    first_bodies = model.tree_bodyadr[model.dof_treeid]
    return translating_dofs(model) & (model.dof_bodyid == first_bodies)
