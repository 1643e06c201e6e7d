"""The common form of all constraints, and limits and dry friction."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, pick
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    is_zero,
    loop,
    minimum,
    select,
    when,
)
from zoplan.physics.compiled.constraints.jacobians import (
    Choices,
    DofJacobian,
    Jacobian,
    Rates,
    RowsJacobian,
)
from zoplan.physics.compiled.constraints.laws import DryFriction, Law, Pyramid
from zoplan.physics.compiled.constraints.softness import Softness, exponent_key, softness
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.kinematics import JOINT, Configuration, Kinematics
from zoplan.physics.compiled.smooth.tendons import tendon_length

_ROUNDING = 1e-6  # what float32 loses of a distance that is summed over some tens of steps


@dataclass(frozen=True)
class LastStep:
    """Tells what a contact's residual was one step ago.

    Attributes:
        depth: How deep the contact was then.
        damping: The damper's constant times the time step.
        spring_change: By how much the spring's part of `aref` has fallen since.
    """

    depth: Value
    damping: Value
    spring_change: Value


@dataclass(frozen=True)
class Constraint:
    """A few rows whose force follows `law` of the residual `jacobian qacc - aref`."""

    jacobian: Jacobian
    aref: np.ndarray
    law: Law
    last_step: LastStep | None = None

    def guess(self, rates: Rates) -> np.ndarray:
        """Return the residual at which to linearise first, from the last step's acceleration."""
        acceleration = self.jacobian.times(rates)
        guess = self.law.guess(acceleration - self.aref, -self.aref)
        if self.last_step is None:
            return guess
        before = acceleration * (1.0 - self.last_step.damping) - self.aref
        before[0] -= self.last_step.spring_change
        return sp.where(self.last_step.depth > 0.0, before, guess)


def one_sided(
    jacobian: Jacobian,
    distance: Value,
    soft: Softness,
    velocity: Rates,
    law: Callable[[Value], Law] = Pyramid,
) -> Constraint:
    """Return the constraint that acts where `distance`, along the first row, is negative."""
    is_on = distance < 0.0
    impedance, weight = soft.impedance(distance)
    aref = -soft.damper * jacobian.times(velocity)
    aref[0] -= soft.spring * impedance * select(is_on, distance, 0.0)
    return Constraint(jacobian, aref, law(select(is_on, weight, 0.0)))


def with_last_step(
    constraint: Constraint, distance: Value, soft: Softness, velocity: Rates, timestep: float
) -> Constraint:
    """Return a contact whose first guess, if it lasts, is its residual in the last step.

    Contacts between moving bodies mostly go on sliding or sticking as they did, and then save a
    pass of Newton's method. Those with the ground change too often to gain.
    """
    change = constraint.jacobian.times(velocity)[0] * timestep
    spring_change = soft.spring * soft.impedance(distance)[0] * change
    last_step = LastStep(change - distance, soft.damper * timestep, spring_change)
    return replace(constraint, last_step=last_step)


def _limited(m: Description, flags: np.ndarray) -> np.ndarray:
    return flags.astype(bool) & m.enabled("LIMIT") & m.enabled("CONSTRAINT")


def joint_limits(m: Description, q: Configuration, velocity: Rates) -> list[List[Constraint]]:
    """Return the limits that some lane has reached."""
    by_exponent = defaultdict(list)
    for joint in np.flatnonzero(
        _limited(m, m.jnt_limited) & (m.jnt_type >= JOINT.mjJNT_SLIDE.value)
    ):
        by_exponent[exponent_key(m.jnt_solimp[joint])].append(int(joint))
    return [_like_limits(m, q, velocity, joints) for joints in by_exponent.values()]


def _like_limits(
    m: Description, q: Configuration, velocity: Rates, joints: list[int]
) -> List[Constraint]:
    dofs: list[int] = m.jnt_dofadr[joints].tolist()
    # Each end has its own distance, as float32 could not resolve the ends of a long range.
    addresses = m.jnt_qposadr[joints]
    lows = (m.jnt_range[joints, 0] + m.jnt_margin[joints]).tolist()
    highs = (m.jnt_range[joints, 1] - m.jnt_margin[joints]).tolist()
    above_low = [q.start[at] - low for at, low in zip(addresses, lows, strict=True)]
    below_high = [high - q.start[at] for at, high in zip(addresses, highs, strict=True)]
    changes = [_stretched_change(q, at) for at in addresses]
    constants = [
        softness(m, m.jnt_solref[joint], m.jnt_solimp[joint], m.dof_invweight0[dof])
        for joint, dof in zip(joints, dofs, strict=True)
    ]
    limits: List[Constraint] = List(len(joints))
    with loop(len(joints)) as i:
        change = pick(changes, i)
        from_low = pick(above_low, i) + change
        to_high = pick(below_high, i) - change
        distance = minimum(from_low, to_high)
        with when(distance < 0.0):
            direction = select(from_low < to_high, 1.0, -1.0)
            jacobian = DofJacobian(Choices(frozenset(dofs)), pick(dofs, i), direction)
            limits.append(one_sided(jacobian, distance, pick(constants, i), velocity))
    return limits


def _stretched_change(q: Configuration, address: int) -> Value:
    """Return a joint's change from the shared start, stretched a little to decide ties.

    Round speeds often land a joint on its limit, to within rounding. It then counts as having
    reached the limit. A joint that starts on its limit has not, as in MuJoCo.
    """
    travelled = q.change[address] - q.first_change[address]
    return q.change[address] + _ROUNDING * travelled


def other_limits(kin: Kinematics, q: Configuration, velocity: Rates) -> list[Constraint]:
    """Return the limits of tendons and ball joints, with no weight where they are not reached."""
    m, limits = kin.m, []
    for t in np.flatnonzero(_limited(m, m.tendon_limited)):
        length, (low, high) = tendon_length(kin, q, t), m.tendon_range[t].tolist()
        from_low, to_high = length.value - low, high - length.value
        is_low = from_low < to_high
        distance = select(is_low, from_low, to_high) - m.tendon_margin[t]
        jacobian = RowsJacobian(length.jacobian[None] * select(is_low, 1.0, -1.0))
        soft = softness(m, m.tendon_solref_lim[t], m.tendon_solimp_lim[t], m.tendon_invweight0[t])
        limits.append(one_sided(jacobian, distance, soft, velocity))
    for j in np.flatnonzero(_limited(m, m.jnt_limited) & (m.jnt_type == JOINT.mjJNT_BALL.value)):
        at, dof, row = m.jnt_qposadr[j], m.jnt_dofadr[j], sp.zeros(1, m.nv)
        turn = sp.rotation_vector(q.change[at : at + 4])
        row[0, dof : dof + 3] = -sp.normalised(turn)
        distance = float(m.jnt_range[j].max() - m.jnt_margin[j]) - sp.norm(turn)
        soft = softness(m, m.jnt_solref[j], m.jnt_solimp[j], m.dof_invweight0[dof])
        limits.append(one_sided(RowsJacobian(row), distance, soft, velocity))
    return limits


def dry_friction(kin: Kinematics, q: Configuration, velocity: Rates) -> list[Constraint]:
    """Return the constraints for the friction loss of joints and tendons."""
    m, is_on = kin.m, kin.m.enabled("FRICTIONLOSS") and kin.m.enabled("CONSTRAINT")
    found = [
        (sp.snap(np.eye(m.nv)[i]), loss, m.dof_solref[i], m.dof_solimp[i], m.dof_invweight0[i])
        for i, loss in enumerate(m.dof_frictionloss * is_on)
        if not is_zero(loss)
    ]
    for i in sp.nonzero(m.tendon_frictionloss * is_on):
        solver = (m.tendon_solref_fri[i], m.tendon_solimp_fri[i], m.tendon_invweight0[i])
        found.append((tendon_length(kin, q, i).jacobian, m.tendon_frictionloss[i], *solver))
    constraints = []
    for row, loss, solref, solimp, mobility in found:
        soft, jacobian = softness(m, solref, solimp, mobility), RowsJacobian(row[None])
        law = DryFriction(soft.impedance(0.0)[1], sp.scalar(loss), mobility)
        constraints.append(Constraint(jacobian, -soft.damper * jacobian.times(velocity), law))
    return constraints
