"""Tells which actuators are jaws, and which ones clamp a part."""

import itertools

import mujoco
import numpy as np

from zoplan.actuation.actuators import Actuators
from zoplan.actuation.couplings import between, with_couplings
from zoplan.actuation.statics import AtRest

_OPPOSED = -0.3  # the cosine between two directions that work against each other
_LEVEL = 0.7  # the vertical part of a unit normal, up to which it clamps and does not bear weight
_MOST_CONTACTS = 256  # of one part, that are compared in pairs


class Grips:
    """Finds grips from the robot's structure and from its contacts.

    Attributes:
        is_tip: A mask [nu] of the controls that have no further actuator beyond their joints.
    """

    def __init__(self, actuators: Actuators) -> None:
        model = actuators.model
        self._reach = with_couplings(model, actuators.moved)
        beyond = self._reach.copy()
        for dof in np.flatnonzero(model.dof_parentid >= 0).tolist():
            beyond[:, dof] |= beyond[:, model.dof_parentid[dof]]
        is_driven = actuators.moved.any(axis=0)
        self.is_tip = ~(beyond & ~self._reach & is_driven).any(axis=1) & self._reach.any(axis=1)
        kinds = model.jnt_type[model.dof_jntid]
        is_hinge = kinds == mujoco.mjtJoint.mjJNT_HINGE.value
        may_close = (kinds == mujoco.mjtJoint.mjJNT_SLIDE.value) | (
            is_hinge & model.jnt_limited[model.dof_jntid]
        )
        fingers = np.flatnonzero(may_close & self._reach[self.is_tip].any(axis=0)).tolist()
        self._finger_pairs = [
            (first, second)
            for first, second in itertools.combinations(fingers, 2)
            if model.dof_parentid[first] == model.dof_parentid[second]
        ]

    def jaws(self, rest: AtRest, pushes: np.ndarray) -> np.ndarray:
        """Return a mask [nu, nu] of the controls that close a pair of jaws together.

        Jaws are two fingers on one body, which one actuator moves, or two move against each other.
        This needs no part in the model. `pushes` [nv] is the force of the actuators.
        """
        together = np.zeros((len(self.is_tip),) * 2, bool)
        for pair in self._finger_pairs:
            moves = self._reach[:, pair] & self.is_tip[:, None]
            first, second = (_direction(rest, dof) * np.sign(pushes[dof]) for dof in pair)
            closes = moves.any(axis=1) if first @ second < _OPPOSED else moves.all(axis=1)
            together |= np.outer(closes, closes)
        return together

    def clamping(self, rest: AtRest) -> np.ndarray:
        """Return a mask [nu] of the controls that press on a part from opposite sides.

        One of the sides may be a fixed wall, but not the floor on which the part lies.
        """
        model = rest.model
        clamps = np.zeros(len(self.is_tip), bool)
        bodies = rest.contact_bodies()
        trees = model.body_treeid[bodies]
        is_robot = np.isin(trees, model.dof_treeid[self._reach.any(axis=0)])
        # A part is a loose tree, or else one fixed geom.
        parts = np.where(trees >= 0, trees, model.ntree + 1 + rest.data.contact.geom)
        normals = rest.data.contact.frame[:, None, :3] * [[-1], [1]]  # each points into its geom
        for part in np.unique(parts[is_robot[:, ::-1] & ~is_robot]).tolist():
            sides = (parts == part) & (is_robot | (trees < 0))[:, ::-1]
            inward = normals[sides][:_MOST_CONTACTS]
            touching = bodies[:, ::-1][sides][:_MOST_CONTACTS]
            first, second = np.nonzero(inward @ inward.T < _OPPOSED)
            is_level = np.abs(inward[first, 2]) < _LEVEL
            pairs = zip(touching[first].tolist(), touching[second].tolist(), is_level, strict=True)
            for finger, other, level in set(pairs):
                if model.body_treeid[finger] < 0:
                    continue
                closes = self._reach[:, between(model, np.array([finger, other]))].any(axis=1)
                is_wall = model.body_treeid[other] < 0
                clamps |= closes & self.is_tip & level if is_wall else closes
        return clamps


def _direction(rest: AtRest, dof: int) -> np.ndarray:
    """Return the unit vector [3] along which a degree of freedom moves its centre of mass."""
    jacobian = np.zeros((3, rest.model.nv))
    mujoco.mj_jacSubtreeCom(rest.model, rest.data, jacobian, rest.model.dof_bodyid[dof])
    return np.asarray(jacobian[:, dof] / (np.linalg.norm(jacobian[:, dof]) or 1.0))
