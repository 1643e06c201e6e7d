"""Everything that can be read off one state. Only what is asked for ends up in the kernel."""

import functools

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import Actuation
from zoplan.physics.compiled.smooth.kinematics import kinematics
from zoplan.physics.compiled.step.forward import Forward, Motion, Scene, drive, forward


class Observation:
    """A state, with the control that led to it."""

    def __init__(self, m: Description, scene: Scene, motion: Motion, ctrl: np.ndarray) -> None:
        self.m, self.scene, self.motion, self.ctrl = m, scene, motion, ctrl
        self.q = scene.configuration(motion)
        self.qpos = self.q.start + self.q.change
        self.qvel = motion.qvel
        self.act = motion.act
        self.kin = kinematics(m, self.q)
        self._velocities = self.kin.motions(self.qvel)

    @functools.cached_property
    def solved(self) -> Forward:
        """The forces at this state. It costs as much as a step."""
        return forward(self.m, self.scene, self.motion, self.ctrl)

    @property
    def driven(self) -> Actuation:
        """The actuators' forces at this state."""
        return drive(self.kin, self.q, self.motion, self.ctrl)

    def angvel(self, kind: str, index: int) -> np.ndarray:
        """The angular velocity of a frame, in world axes."""
        return self._velocities[self.kin.dof_of(kind, index)][:3]

    def linvel(self, kind: str, index: int) -> np.ndarray:
        """The velocity of a frame's position, in world axes."""
        velocity = self._velocities[self.kin.dof_of(kind, index)]
        return sp.at_point(velocity, self.kin.frame(kind, index).arm)

    def subtree_com(self, root: int) -> np.ndarray:
        """The centre of mass of a body and all below it."""
        frame = self.kin.frame("inertial", root)
        return frame.anchor + (frame.shift + self._subtree_centre(root))

    def subtree_linvel(self, root: int) -> np.ndarray:
        """The velocity of that centre of mass."""
        shares = self._mass_shares(root).items()
        return sum((share * self.linvel("inertial", body) for body, share in shares), sp.zeros(3))

    def subtree_angmom(self, root: int) -> np.ndarray:
        """The angular momentum about that centre of mass."""
        m, reference, total = self.m, self.kin.frame("inertial", root), sp.zeros(3)
        centre = self._subtree_centre(root)
        for body in self._mass_shares(root):
            frame, moments = self.kin.frame("inertial", body), m.body_inertia[body]
            spin = sp.vector(moments * m.mass_factor[body]) * (
                self.angvel("body", body) @ frame.mat
            )
            momentum = self.linvel("inertial", body) * m.mass(body)
            total += sp.cross(frame.pos_from(reference) - centre, momentum, frame.mat @ spin)
        return total

    def _subtree_centre(self, root: int) -> np.ndarray:
        """Seen from the origin of the root's inertial frame."""
        origin, shares = self.kin.frame("inertial", root), self._mass_shares(root).items()
        parts = (share * self.kin.frame("inertial", b).pos_from(origin) for b, share in shares)
        return sum(parts, np.zeros(3, object))

    def _mass_shares(self, root: int) -> dict[int, Value]:
        bodies = [root]
        for body in range(root + 1, self.m.nbody):
            if self.m.body_parentid[body] in bodies:
                bodies.append(body)
        if self.m.body_mass[bodies].sum() < sp.TINY:
            return {root: 1.0}
        total = sum(map(self.m.mass, bodies))
        return {body: self.m.mass(body) / total for body in bodies}
