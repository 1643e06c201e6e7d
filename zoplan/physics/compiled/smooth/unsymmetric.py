"""The linear system of the `implicit` integrator, solved along the tree.

The derivative of the bias forces makes it unsymmetric. A change x of the joint velocities changes
each body's velocity by the sum of `axis x` over the joints above it. It also changes the body's
acceleration, by a like sum over other vectors, the drifts, and by a term in the body's own
velocity. So the articulated-body algorithm still applies, with two spatial motions as its state.
"""

import itertools
from collections import defaultdict

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.smooth.articulated import Inertia, Row
from zoplan.physics.compiled.smooth.kinematics import JOINT, Kinematics


def implicit_change(
    kin: Kinematics, mass: Inertia, damping: Inertia, qvel: np.ndarray, qacc: np.ndarray
) -> np.ndarray:
    """Return `(M + H)^-1 H qacc`, where H is `damping` plus the bias forces' slopes times a step.

    The bodies of `damping` need not be symmetric.
    """
    velocities = kin.motions(qvel * kin.m.timestep)
    drifts = [_drift(kin, velocities, dof) for dof in range(kin.m.nv)]
    slopes = [_gyroscopic(mass.bodies(dof), velocities[dof]) for dof in range(kin.m.nv)]
    damping = damping + Inertia(slopes.__getitem__, sp.zeros(kin.m.nv))
    drifted = Kinematics(kin.m, kin.bodies, drifts, kin.steps, kin.pivots).motions(qacc)
    wrenches = [mass.bodies(dof) @ drifted[dof] for dof in range(kin.m.nv)]
    return solve(kin, mass, damping, damping.times(kin, qacc) + kin.joint_forces(wrenches), drifts)


def solve(
    kin: Kinematics,
    mass: Inertia,
    damping: Inertia,
    forces: np.ndarray,
    drifts: list[np.ndarray] | None = None,
) -> np.ndarray:
    """Return `(mass + damping)^-1 forces`, where the bodies' mass also meets the `drifts`.

    Each row must lie on one way down the tree. The joints that rows tie together join the state,
    so the time taken hardly depends on the number of rows.
    """
    m, entries = kin.m, _entries(mass.rows + damping.rows)
    ties = {dof for pair in entries if pair[0] != pair[1] for dof in pair}
    tied = {dof: place for place, dof in enumerate(sorted(ties))}
    # A form maps the state to a wrench and the tied joints' forces. Its last column is constant.
    forms = [sp.zeros(6 + len(tied), 13 + len(tied)) for _ in range(m.nv + 1)]
    diagonal = mass.diagonal + damping.diagonal
    for (i, j), value in entries.items():
        if i == j:
            diagonal[i] += value
        else:
            forms[j][6 + tied[i], 12 + tied[j]] = forms[j][6 + tied[j], 12 + tied[i]] = value
    units, responses = {}, {}
    for dof in reversed(range(m.nv)):
        form, axis = forms[dof], kin.axes[dof]
        own = sp.vector(other == dof for other in tied)
        units[dof] = np.concatenate([axis + drifts[dof] if drifts else axis, axis, own, [0.0]])
        form[:6, :12] += np.hstack([mass.bodies(dof), damping.bodies(dof)])
        projection = np.concatenate([axis, own])
        row, column = projection @ form, form @ units[dof]
        row[-1] -= forces[dof]
        if dof in tied:  # no joint further up needs this one's force, or knows its rate
            form[6 + tied[dof]] = form[:, 12 + tied[dof]] = 0.0
        pivot = projection @ column + diagonal[dof]
        if dof in tied:
            column[6 + tied[dof]] = row[12 + tied[dof]] = 0.0
        responses[dof] = row * (-1.0 / pivot)
        if (parent := m.dof_parentid[dof]) >= 0:
            for i, j in itertools.product(sp.nonzero(column), sp.nonzero(row)):
                form[i, j] += column[i] * responses[dof][j]
            forms[parent] += _form_before(form, kin.steps[dof])
    rates, states = sp.zeros(m.nv), {-1: sp.vector([0.0] * (12 + len(tied)) + [1.0])}
    for dof, parent in enumerate(m.dof_parentid):
        above, step = states[parent], kin.steps[dof]
        state = np.concatenate([sp.motion_at(above[:6], step), sp.motion_at(above[6:], step)])
        rates[dof] = sp.long_dot(responses[dof], state)
        states[dof] = state + units[dof] * rates[dof]
    return rates


def _entries(rows: tuple[Row, ...]) -> dict[tuple[int, int], Value]:
    """Return the upper triangle of the rows' matrix."""
    entries: dict[tuple[int, int], Value] = defaultdict(float)
    for row, weight in rows:
        for i, j in itertools.combinations_with_replacement(sp.nonzero(row), 2):
            entries[i, j] += row[i] * weight * row[j]
    return entries


def _form_before(form: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return a form about a pivot that is `step` further back."""
    form = np.array([sp.wrench_before(column, step) for column in form.T]).T
    halves = ([sp.wrench_before(half, step) for half in (row[:6], row[6:])] for row in form)
    return np.array([np.concatenate(both) for both in halves])


def _drift(kin: Kinematics, velocities: list[np.ndarray], dof: int) -> np.ndarray:
    """Return the part of the accelerations below a joint that is the same for all bodies there.

    It is the joint's axis, carried along by the velocities before and after the joint. The three
    axes of a ball or free joint turn together.
    """
    m, joint = kin.m, kin.m.dof_jntid[dof]
    first = last = dof
    if m.jnt_type[joint] <= JOINT.mjJNT_BALL.value:
        first = dof - (dof - m.jnt_dofadr[joint]) % 3
        last = first + 2
    before = sp.motion_at(velocities[m.dof_parentid[first]], kin.steps[first])
    # An axis does not carry itself.
    carrier = before * 2.0 if first == last else before + velocities[last]
    return sp.motion_cross(carrier, kin.axes[dof])


def _gyroscopic(inertia: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return the slopes [6, 6] of a body's bias force by its own velocity, beyond the drifts.

    Those by the linear velocity cancel.
    """
    slopes, momentum = sp.zeros(6, 6), inertia @ velocity
    for k, unit in enumerate(sp.snap(np.eye(6))[:3]):
        turned = _force_cross(unit, momentum) + _force_cross(velocity, inertia[:, k])
        slopes[:, k] = turned - inertia @ sp.motion_cross(velocity, unit)
    return slopes


def _force_cross(motion: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Return the rate of change of a spatial force that a motion carries along."""
    torque = sp.cross(motion[:3], force[:3], sp.cross(motion[3:], force[3:]))
    return sp.spatial(torque, sp.cross(motion[:3], force[3:]))
