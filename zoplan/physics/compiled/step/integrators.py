"""One time step, by semi-implicit Euler, implicitfast, implicit or fourth-order Runge-Kutta."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import polynomial
from zoplan.physics.compiled.codegen.memory import Variable, map_leaves, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, loop, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth import unsymmetric
from zoplan.physics.compiled.smooth.actuation import next_activations
from zoplan.physics.compiled.smooth.articulated import Inertia, solve
from zoplan.physics.compiled.smooth.fluids import fluid_dampers
from zoplan.physics.compiled.smooth.forces import joint_damping, tendon_tensions
from zoplan.physics.compiled.smooth.kinematics import JOINT, quaternion_address
from zoplan.physics.compiled.smooth.rigid_body import bias_force
from zoplan.physics.compiled.step.forward import Forward, Motion, Scene, forward

# It returns the controls that act at the start, the middle or the end of a step, for 0, 1 or 2.
_Acting = Callable[[int], np.ndarray]
_INTEGRATOR = mujoco.mjtIntegrator
# With more rows of damping across one joint, as muscles have, their sum is quicker to solve with.
_MANY_ROWS = 12
# For each stage: its weight in the step, and how far along the step the next stage is taken.
_RK4_STAGES = [(1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)]
# (1 - (a/2) cot(a/2)) / a^2 in powers of a^2, exact in float32 up to two radians per step.
_TANGENT_SERIES = [1 / 12, 1 / 720, 1 / 30240, 1 / 1209600, 1 / 47900160]


def step(m: Description, scene: Scene, motion: Motion, acting: _Acting) -> Motion:
    """Advance the state as `mj_step` does."""
    if m.integrator == _INTEGRATOR.mjINT_RK4:
        return _runge_kutta(m, scene, motion, acting)
    return _euler(m, scene, motion, acting(0))


def _displace(m: Description, change: np.ndarray, qvel: np.ndarray, time: Value) -> np.ndarray:
    """Return the positions after moving at `qvel` for `time`."""
    moved = change.copy()
    for joint, (at, dof) in enumerate(zip(m.jnt_qposadr, m.jnt_dofadr, strict=True)):
        count = {JOINT.mjJNT_FREE.value: 3, JOINT.mjJNT_BALL.value: 0}.get(m.jnt_type[joint], 1)
        moved[at : at + count] += qvel[dof : dof + count] * time
        if (quat := quaternion_address(m, joint)) is not None:
            spin = qvel[dof + count : dof + count + 3]
            turn = sp.axis_angle_quat(sp.normalised(spin), sp.norm(spin) * time)
            moved[quat : quat + 4] = sp.normalised(sp.quat_product(change[quat : quat + 4], turn))
    return moved


def _euler(m: Description, scene: Scene, motion: Motion, ctrl: np.ndarray) -> Motion:
    solved = forward(m, scene, motion, ctrl)
    kin, acceleration = solved.kin, solved.qacc
    damping, skew = _implicit_damping(m, scene, motion, solved)
    # Each case is (M + hD)^-1 M qacc, rearranged to need no product with M.
    if m.integrator == _INTEGRATOR.mjINT_IMPLICIT:
        change = unsymmetric.implicit_change(kin, solved.mass, damping, motion.qvel, acceleration)
        acceleration = acceleration - change
    elif sp.nonzero(held_back := damping.times(kin, acceleration)):
        crowding = Counter(dof for row, _ in damping.rows for dof in sp.nonzero(row))
        if max(crowding.values(), default=0) > _MANY_ROWS:
            acceleration = acceleration - unsymmetric.solve(kin, solved.mass, damping, held_back)
        else:
            acceleration = acceleration - solve(kin, solved.mass + damping, held_back)
    if m.integrator == _INTEGRATOR.mjINT_IMPLICITFAST:
        acceleration = _gyroscopic(m, solved, motion.qvel, damping, skew, acceleration)
    qvel = motion.qvel + m.timestep * acceleration
    act = next_activations(m, motion.act, solved.actuation.act_dot, solved.actuation.strokes)
    return Motion(_displace(m, motion.change, qvel, m.timestep), qvel, solved.soft_qacc, act)


def _implicit_damping(
    m: Description, scene: Scene, motion: Motion, solved: Forward
) -> tuple[Inertia, Inertia]:
    """Return how the implicitly integrated forces fall with velocity, times the time step.

    MuJoCo keeps only the entries between a joint and those above it, so a force across branches of
    the tree stays explicit. With implicitfast, a body whose mass matrix is diagonal gets only the
    diagonal, and the unsymmetric part of the fluid's slopes is left for the second result.
    """
    kin, nothing = solved.kin, Inertia(lambda dof: sp.zeros(6, 6), sp.zeros(m.nv))
    diagonal = joint_damping(m, motion.qvel, is_slope=True) * m.timestep
    if m.integrator == _INTEGRATOR.mjINT_EULER:
        return Inertia(nothing.bodies, diagonal * m.enabled("EULERDAMP")), nothing
    is_fast = m.integrator == _INTEGRATOR.mjINT_IMPLICITFAST
    tensions = tendon_tensions(kin, scene.configuration(motion), motion.qvel)
    tendons = [(tension.jacobian, tension.damping) for tension in tensions]
    uncoupled, rows = _uncoupled_dofs(m) if is_fast else set(), []
    for row, damping in (*tendons, *solved.actuation.dampers):
        used = [] if is_zero(damping) else sp.nonzero(row)
        if len(used) == 1 or uncoupled.intersection(used):
            diagonal = diagonal + row * row * (damping * m.timestep)
        elif used:
            rows.append((row, damping * m.timestep))
    whole = fluid_dampers(kin, motion.qvel)
    even = list(map(_symmetric_part, whole)) if is_fast else whole
    for dof in sorted(uncoupled):
        unit = sp.snap(np.eye(m.nv)[dof])
        drag = Inertia(even.__getitem__, sp.zeros(m.nv)).times(kin, unit)[dof]
        diagonal[dof] = diagonal[dof] + drag * m.timestep
    fluid = [sp.zeros(6, 6) if dof in uncoupled else each for dof, each in enumerate(even)]
    skew = Inertia(lambda dof: (whole[dof] - even[dof]) * m.timestep, nothing.diagonal)
    return Inertia(lambda dof: fluid[dof] * m.timestep, diagonal, tuple(rows)), skew


def _symmetric_part(matrix: np.ndarray) -> np.ndarray:
    """Return the mean with the transpose, in a form that leaves equal entries as they are."""
    return sp.symmetric(matrix + (matrix.T - matrix) * 0.5)


def _uncoupled_dofs(m: Description) -> set[int]:
    """Return the degrees of freedom of bodies for which MuJoCo keeps a diagonal mass matrix.

    Free bodies are left out, since MuJoCo solves each of those again with all its derivatives.
    """
    is_free = m.jnt_type[m.dof_jntid] == JOINT.mjJNT_FREE.value
    without_ancestors = np.flatnonzero((m.M_rownnz == 1) & (m.dof_parentid >= 0) & ~is_free)
    return {dof for last in without_ancestors.tolist() for dof in m.chain(last)}


def _gyroscopic(
    m: Description,
    solved: Forward,
    qvel: np.ndarray,
    damping: Inertia,
    skew: Inertia,
    acceleration: np.ndarray,
) -> np.ndarray:
    """Integrate bias forces and lift implicitly too, for a free body with no joints below it."""
    acceleration = acceleration.copy()
    for first in m.jnt_dofadr[m.jnt_type == JOINT.mjJNT_FREE.value]:
        if first + 5 not in m.dof_parentid:
            own, slopes = slice(first, first + 6), sp.zeros(6, 6)
            for k in range(3, 6):
                # Bias forces are quadratic in velocity, so a central difference is exact.
                nudge = sp.snap(np.eye(m.nv)[first + k])
                ahead, behind = (bias_force(m, solved.kin, qvel + s * nudge)[own] for s in (8, -8))
                slopes[:, k] = (ahead - behind) * (m.timestep / 16)
            units, inertia = sp.snap(np.eye(m.nv))[own], solved.mass + damping
            slopes += np.array([skew.times(solved.kin, unit)[own] for unit in units]).T
            matrix = np.array([inertia.times(solved.kin, unit)[own] for unit in units]) + slopes
            acceleration[own] -= _solve_dense(matrix, slopes @ acceleration[own])
    return acceleration


def _solve_dense(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a small system whose symmetric part is positive definite, which needs no pivoting."""
    rows = np.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        rows[k] = rows[k] / rows[k, k]
        for i in set(range(len(rhs))) - {k}:
            rows[i] = rows[i] - rows[k] * rows[i, k]
    return rows[:, -1]


def _runge_kutta(m: Description, scene: Scene, motion: Motion, acting: _Acting) -> Motion:
    first, middle, last = map(acting, range(3))
    stage, mean_rates = Variable((motion, sp.zeros(m.nv))), Variable(sp.zeros(2 * m.nv + m.na))
    first_strokes = Variable(sp.zeros(m.nactuator, 2))
    with loop(len(_RK4_STAGES)) as number:
        weight, time = pick([(w, part * m.timestep) for w, part in _RK4_STAGES], number)
        at, travelled = stage.get()
        ctrl = pick([first, middle, middle, last], number) if m.has_delays else first
        velocity, solved = _tangent_rates(m, travelled, at.qvel), forward(m, scene, at, ctrl)
        qacc, act_dot = solved.qacc, solved.actuation.act_dot
        strokes = partial(select, number <= 0)
        first_strokes.set(map_leaves(strokes, solved.actuation.strokes, first_strokes.get()))
        mean_rates.set(mean_rates.get() + weight * np.concatenate([velocity, qacc, act_dot]))
        change = _displace(m, motion.change, velocity, time)
        act = motion.act + time * act_dot
        later = Motion(change, motion.qvel + time * qacc, solved.soft_qacc, act)
        stage.set((later, velocity * time))
    velocity, acceleration, act_dot = np.split(mean_rates.get(), [m.nv, 2 * m.nv])
    return Motion(
        _displace(m, motion.change, velocity, m.timestep),
        motion.qvel + m.timestep * acceleration,
        stage.get()[0].qacc,
        next_activations(m, motion.act, act_dot, first_strokes.get()),
    )


def _tangent_rates(m: Description, travelled: np.ndarray, qvel: np.ndarray) -> np.ndarray:
    """Return the rate of `travelled`, with Munthe-Kaas's correction for the rotations."""
    rates = qvel.copy()
    for joint, dof in enumerate(m.jnt_dofadr):
        if (quat := quaternion_address(m, joint)) is not None:
            first = dof + quat - m.jnt_qposadr[joint]
            turn, spin = travelled[first : first + 3], qvel[first : first + 3]
            once = sp.cross(turn, spin)
            twice = sp.cross(turn, once) * polynomial(_TANGENT_SERIES, turn @ turn)
            rates[first : first + 3] = spin + once / 2 + twice
    return rates
