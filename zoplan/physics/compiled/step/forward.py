"""Forward dynamics: the stages in MuJoCo's order, from a state and a control to accelerations."""

from dataclasses import dataclass, replace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, Matrix, Variable
from zoplan.physics.compiled.codegen.symbols import when
from zoplan.physics.compiled.collision.workspace import Workspace
from zoplan.physics.compiled.constraints.contacts import ContactGroup, contact_constraints
from zoplan.physics.compiled.constraints.equalities import equalities
from zoplan.physics.compiled.constraints.jacobians import Rates, RowsJacobian
from zoplan.physics.compiled.constraints.laws import Spring
from zoplan.physics.compiled.constraints.limits import (
    Constraint,
    dry_friction,
    joint_limits,
    other_limits,
)
from zoplan.physics.compiled.constraints.links import Links
from zoplan.physics.compiled.constraints.noslip import noslip
from zoplan.physics.compiled.constraints.precision import USUAL, Precision
from zoplan.physics.compiled.constraints.solver import constrained_acceleration
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import Actuation, actuation
from zoplan.physics.compiled.smooth.actuators.transmissions import Grips
from zoplan.physics.compiled.smooth.articulated import Inertia
from zoplan.physics.compiled.smooth.forces import applied_force, gravity_compensation, passive_force
from zoplan.physics.compiled.smooth.kinematics import Configuration, Kinematics, kinematics
from zoplan.physics.compiled.smooth.rigid_body import bias_force, mass_matrix
from zoplan.physics.compiled.smooth.tendon_armature import tendon_bias, with_tendon_armature
from zoplan.physics.compiled.step.adhesion import grips


@dataclass(frozen=True)
class Motion:
    """The part of the state that a step changes. `qacc` is the solver's warm start."""

    change: np.ndarray
    qvel: np.ndarray
    qacc: np.ndarray
    act: np.ndarray


@dataclass(frozen=True)
class Scene:
    """The part of the state that all samples share for the whole rollout."""

    start: Configuration
    qfrc_applied: np.ndarray
    xfrc_applied: np.ndarray
    eq_active: np.ndarray
    workspace: Workspace | None = None  # each block has its own
    precision: Precision = USUAL

    def configuration(self, motion: Motion) -> Configuration:
        """Return the configuration of samples that have moved by `motion`."""
        return replace(self.start, change=motion.change)


@dataclass(frozen=True)
class Forward:
    """The solved dynamics at one state.

    Attributes:
        soft_qacc: Before noslip. The constraints' forces follow from it, and the next solve starts
            from it.
        frictions: What noslip has made of the friction in some of the groups of `contacts`.
    """

    kin: Kinematics
    actuation: Actuation
    mass: Inertia
    qacc: np.ndarray
    contacts: list[ContactGroup]
    equalities: list[Constraint]
    soft_qacc: np.ndarray
    frictions: dict[int, Matrix]


def forward(
    m: Description,
    scene: Scene,
    motion: Motion,
    ctrl: np.ndarray,
    found: tuple[list[ContactGroup], Links | None] | None = None,
) -> Forward:
    """Compute what `mj_forward` does. The contacts may have been `found` already."""
    q, qvel = scene.configuration(motion), motion.qvel
    kin = kinematics(m, q)
    velocity = Rates(kin, qvel)
    assert scene.workspace is not None
    contacts, links = found or contact_constraints(kin, velocity, scene.workspace)
    ties = equalities(kin, q, qvel, scene.eq_active)
    others: list[List[Constraint] | Constraint] = [
        *joint_limits(m, q, velocity),
        *other_limits(kin, q, velocity),
        *dry_friction(kin, q, velocity),
        *ties,
    ]
    constraints = [*others, *(group.to_solve for group in contacts)]
    driven = drive(kin, q, motion, ctrl, grips(kin, contacts))
    carried = gravity_compensation(kin) * sp.vector(~m.jnt_actgravcomp[m.dof_jntid])
    own = passive_force(kin, q, qvel) + carried + driven.joint_forces - bias_force(m, kin, qvel)
    own = own - tendon_bias(kin, q, qvel)
    smooth = Variable(own)
    pushes = np.concatenate([scene.qfrc_applied, scene.xfrc_applied])
    with when(pushes @ pushes > 0.0):
        smooth.set(own + scene.qfrc_applied + applied_force(kin, scene.xfrc_applied))
    mass = with_tendon_armature(kin, q, mass_matrix(m, kin))
    # To the solver, a tendon's inertia is a constraint that resists any acceleration of its length.
    constraints += [
        Constraint(RowsJacobian(row[None]), sp.zeros(1), Spring(sp.vector([weight])))
        for row, weight in mass.rows
    ]
    tree = replace(mass, rows=())
    soft = constrained_acceleration(
        kin, tree, smooth.get(), constraints, motion.qacc, links, scene.precision
    )
    qacc, frictions = (
        noslip(kin, mass, soft, others, contacts) if m.noslip_iterations > 0 else (soft, {})
    )
    return Forward(kin, driven, mass, qacc, contacts, ties, soft, frictions)


def drive(
    kin: Kinematics, q: Configuration, motion: Motion, ctrl: np.ndarray, held: Grips
) -> Actuation:
    """Return what the actuators do, with the gravity compensation that counts as theirs."""
    carried = gravity_compensation(kin) * sp.vector(kin.m.jnt_actgravcomp[kin.m.dof_jntid])
    return actuation(kin, q, motion.qvel, motion.act, ctrl, carried, held)
