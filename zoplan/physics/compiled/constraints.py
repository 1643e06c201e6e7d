"""The common form of all constraints, and joint limits."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import List, pick
from zoplan.physics.compiled.codegen.symbols import Value, loop, select, when
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.jacobians import Choices, DofJacobian, Jacobian, Rates
from zoplan.physics.compiled.kinematics import Configuration
from zoplan.physics.compiled.laws import Law, Pyramid
from zoplan.physics.compiled.softness import Softness, exponent_of, softness


@dataclass(frozen=True)
class Constraint:
    """A few rows whose force follows `law` of the residual `jacobian qacc - aref`."""

    jacobian: Jacobian
    aref: np.ndarray
    law: Law


def one_sided(jacobian: Jacobian, distance: Value, soft: Softness, velocity: Rates) -> Constraint:
    """The constraint that acts where `distance`, along the first row, is negative."""
    is_on = distance < 0.0
    impedance, weight = soft.impedance(distance)
    aref = -soft.damper * jacobian.times(velocity)
    aref[0] -= soft.spring * impedance * select(is_on, distance, 0.0)
    return Constraint(jacobian, aref, Pyramid(select(is_on, weight, 0.0)))


def joint_limits(m: Description, q: Configuration, velocity: Rates) -> list[List[Constraint]]:
    """The limits that some lane has reached."""
    by_exponent = defaultdict(list)
    for joint in np.flatnonzero(m.jnt_limited * m.enabled("LIMIT") * m.enabled("CONSTRAINT")):
        by_exponent[exponent_of(m.jnt_solimp[joint])].append(int(joint))
    return [_like_limits(m, q, velocity, joints) for joints in by_exponent.values()]


def _like_limits(
    m: Description, q: Configuration, velocity: Rates, joints: list[int]
) -> List[Constraint]:
    dofs: list[int] = m.jnt_dofadr[joints].tolist()
    low, high = m.jnt_range[joints].T
    middles, slacks = (low + high) / 2, sp.vector((high - low) / 2 - m.jnt_margin[joints])
    offsets = [q.relative(at, mid) for at, mid in zip(m.jnt_qposadr[joints], middles, strict=True)]
    constants = [
        softness(m, m.jnt_solref[joint], m.jnt_solimp[joint], m.dof_invweight0[dof])
        for joint, dof in zip(joints, dofs, strict=True)
    ]
    limits: List[Constraint] = List(len(joints))
    with loop(len(joints)) as i:
        offset = pick(offsets, i)
        distance = pick(list(slacks), i) - abs(offset)
        with when(distance < 0.0):
            sign = select(offset < 0.0, 1.0, -1.0)
            jacobian = DofJacobian(Choices(frozenset(dofs)), pick(dofs, i), sign)
            limits.append(one_sided(jacobian, distance, pick(constants, i), velocity))
    return limits
