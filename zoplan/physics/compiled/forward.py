"""Forward dynamics: the stages in MuJoCo's order, from a state and a control to accelerations."""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled.actuation import actuator_force
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import when
from zoplan.physics.compiled.constraints import joint_limits
from zoplan.physics.compiled.contacts import ContactGroup, contact_constraints
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.dynamics import bias_force, mass_matrix
from zoplan.physics.compiled.forces import applied_force, passive_force
from zoplan.physics.compiled.jacobians import Rates
from zoplan.physics.compiled.kinematics import Configuration, kinematics
from zoplan.physics.compiled.solver import Rows, constrained_acceleration


@dataclass(frozen=True)
class Motion:
    """The part of the state that a step changes. `qacc` is the solver's warm start."""

    change: np.ndarray
    qvel: np.ndarray
    qacc: np.ndarray


@dataclass(frozen=True)
class Scene:
    """The part of the state that all samples share for the whole rollout."""

    start: Configuration
    qfrc_applied: np.ndarray
    xfrc_applied: np.ndarray

    def configuration(self, motion: Motion) -> Configuration:
        """The configuration of samples that have moved by `motion`."""
        start = self.start
        return Configuration(start.start, motion.change, start.mocap_pos, start.mocap_quat)


@dataclass(frozen=True)
class Forward:
    """The solved dynamics at one state."""

    mass: np.ndarray
    qacc: np.ndarray
    contacts: list[tuple[ContactGroup, Rows]]


def forward(m: Description, scene: Scene, motion: Motion, ctrl: np.ndarray) -> Forward:
    """What `mj_forward` computes."""
    q, qvel = scene.configuration(motion), motion.qvel
    kin = kinematics(m, q)
    velocity = Rates(kin, qvel)
    contacts = [(g, Rows(g.constraints)) for g in contact_constraints(m, kin, velocity)]
    groups = [*map(Rows, joint_limits(m, q, velocity)), *(rows for _, rows in contacts)]
    own = passive_force(m, q, qvel) + actuator_force(m, q, qvel, ctrl) - bias_force(m, kin, qvel)
    smooth = Variable(own)
    pushes = np.concatenate([scene.qfrc_applied, scene.xfrc_applied])
    with when(pushes @ pushes > 0.0):
        smooth.set(own + scene.qfrc_applied + applied_force(m, kin, scene.xfrc_applied))
    mass = mass_matrix(m, kin)
    qacc = constrained_acceleration(kin, mass, smooth.get(), groups, motion.qacc)
    return Forward(mass, qacc, contacts)
