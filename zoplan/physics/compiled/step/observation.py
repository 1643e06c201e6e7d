"""Everything that can be read off one state. Only what is asked for ends up in the kernel."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import pick
from zoplan.physics.compiled.codegen.symbols import Value, when
from zoplan.physics.compiled.collision.points import Contact
from zoplan.physics.compiled.collision.workspace import Workspace
from zoplan.physics.compiled.constraints.contact_frames import row_scales
from zoplan.physics.compiled.constraints.contacts import ContactGroup, contact_constraints
from zoplan.physics.compiled.constraints.jacobians import Rates
from zoplan.physics.compiled.constraints.laws import Cone, Pyramid, force
from zoplan.physics.compiled.constraints.limits import Constraint
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.model.sensed import subtree
from zoplan.physics.compiled.smooth.actuation import Actuation
from zoplan.physics.compiled.smooth.actuators.transmissions import Grips
from zoplan.physics.compiled.smooth.kinematics import kinematics
from zoplan.physics.compiled.smooth.rigid_body import velocity_product
from zoplan.physics.compiled.step.adhesion import adhesive_bodies, grips
from zoplan.physics.compiled.step.forward import Forward, Motion, Scene, drive, forward


@dataclass(frozen=True)
class SeenContact:
    """A contact of `group`, which has this `number`, and the `lanes` in which it touches.

    Attributes:
        side: 1 or -1, as the sensor has chosen for its pair.
        force: And then the torque, on the second geom and in the contact's frame, [6].
    """

    number: int
    group: ContactGroup
    contact: Contact
    lanes: Value
    side: Value
    force: np.ndarray


class Observation:
    """A state, with the controls that act in it. Behind a delay, others have been `sent` since."""

    def __init__(
        self,
        m: Description,
        scene: Scene,
        motion: Motion,
        ctrl: np.ndarray,
        sent: np.ndarray | None = None,
    ) -> None:
        self.m, self.scene, self.motion, self.ctrl = m, scene, motion, ctrl
        self.sent = ctrl if sent is None else sent
        self.q = scene.configuration(motion)
        self.qpos = self.q.start + self.q.change
        self.qvel = motion.qvel
        self.act = motion.act
        self.kin = kinematics(m, self.q)
        self.velocities = self.kin.motions(self.qvel)

    @property
    def workspace(self) -> Workspace:
        """That of the block."""
        assert self.scene.workspace is not None
        return self.scene.workspace

    @functools.cached_property
    def touching(self) -> tuple[list[ContactGroup], Links | None]:
        """The contacts at this state, found once for all sensors."""
        return contact_constraints(self.kin, Rates(self.kin, self.qvel), self.workspace)

    @functools.cached_property
    def solved(self) -> Forward:
        """The forces at this state, solved once for all sensors. It costs as much as a step."""
        return forward(self.m, self.scene, self.motion, self.ctrl, self.touching)

    @functools.cached_property
    def accelerations(self) -> list[np.ndarray]:
        """The spatial acceleration below each degree of freedom; entry -1 is zero."""
        drifts = velocity_product(self.m, self.kin, self.qvel)
        return [a + b for a, b in zip(self.kin.motions(self.solved.qacc), drifts, strict=True)]

    @functools.cached_property
    def _soft_rates(self) -> Rates:
        return Rates(self.kin, self.solved.soft_qacc)

    def residual(self, constraint: Constraint) -> np.ndarray:
        """The residual from which the solver's force follows."""
        return constraint.jacobian.times(self._soft_rates) - constraint.aref

    def contacts(self, side: Callable[[Pair], float], with_forces: bool) -> Iterator[SeenContact]:
        """Run the body for each contact of the pairs whose `side` is not zero."""
        for number, group in enumerate(self.touching[0]):
            if not any(sides := [side(pair) for pair in group.pairs]):
                continue
            rates = self._soft_rates if with_forces else None  # solved outside of the loop
            with group.constraints.each() as (position, constraint):
                contact, law, pushes = group.contacts[position], constraint.law, sp.zeros(6)
                assert isinstance(law, Cone | Pyramid)
                with when(pick([int(s != 0) for s in sides], contact.pair) > 0):
                    lanes = law.weight > 0.0
                    if rates:
                        rows = force(law, self.residual(constraint))
                        if number in self.solved.frictions:
                            rows[1:] = self.solved.frictions[number][position]
                        pushes[: len(rows)] = rows * row_scales(self.m, group, contact)
                    sign = pick(sides, contact.pair)
                    yield SeenContact(number, group, contact, lanes, sign, pushes)

    @functools.cached_property
    def grips(self) -> Grips:
        """Where the adhesion actuators pull at this state."""
        return grips(self.kin, self.touching[0]) if adhesive_bodies(self.m) else {}

    @functools.cached_property
    def driven(self) -> Actuation:
        """The actuators' forces at this state."""
        return drive(self.kin, self.q, self.motion, self.ctrl, self.grips)

    def angvel(self, kind: str, index: int) -> np.ndarray:
        """Return the angular velocity of a frame, in world axes."""
        return self.velocities[self.kin.dof_of(kind, index)][:3]

    def linvel(self, kind: str, index: int) -> np.ndarray:
        """Return the velocity of a frame's position, in world axes."""
        velocity = self.velocities[self.kin.dof_of(kind, index)]
        return sp.at_point(velocity, self.kin.frame(kind, index).arm)

    def subtree_com(self, root: int) -> np.ndarray:
        """Return the centre of mass of a body and all below it."""
        frame = self.kin.frame("inertial", root)
        return frame.anchor + (frame.shift + self._subtree_centre(root))

    def subtree_linvel(self, root: int) -> np.ndarray:
        """Return the velocity of that centre of mass."""
        shares = self._mass_shares(root).items()
        return sum((share * self.linvel("inertial", body) for body, share in shares), sp.zeros(3))

    def subtree_angmom(self, root: int) -> np.ndarray:
        """Return the angular momentum about that centre of mass."""
        m, reference, total = self.m, self.kin.frame("inertial", root), sp.zeros(3)
        centre = self._subtree_centre(root)
        for body in self._mass_shares(root):
            frame = self.kin.frame("inertial", body)
            spin = sp.vector(m.body_inertia[body]) * (self.angvel("body", body) @ frame.mat)
            momentum = self.linvel("inertial", body) * sp.scalar(m.body_mass[body])
            total += sp.cross(frame.pos_from(reference) - centre, momentum, frame.mat @ spin)
        return total

    def _subtree_centre(self, root: int) -> np.ndarray:
        """Seen from the origin of the root's inertial frame."""
        origin, shares = self.kin.frame("inertial", root), self._mass_shares(root).items()
        parts = (share * self.kin.frame("inertial", b).pos_from(origin) for b, share in shares)
        return sum(parts, np.zeros(3, object))

    def _mass_shares(self, root: int) -> dict[int, Value]:
        bodies = np.flatnonzero(subtree(self.m, root)).tolist()
        masses = sp.vector(self.m.body_mass[bodies])
        total = sum(masses)
        has_mass = total >= sp.TINY
        if has_mass is False:
            return {root: 1.0}
        shares = sp.where(has_mass, masses / total, sp.vector(body == root for body in bodies))
        return dict(zip(bodies, shares, strict=True))
