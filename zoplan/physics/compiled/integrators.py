"""One time step, by semi-implicit Euler or fourth-order Runge-Kutta."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import polynomial
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, loop
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.forces import joint_damping
from zoplan.physics.compiled.forward import Motion, Scene, forward
from zoplan.physics.compiled.kinematics import JOINT, quaternion_address
from zoplan.physics.compiled.linalg import solve

# For each stage: its weight in the step, and how far along the step the next stage is taken.
_RK4_STAGES = [(1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)]
# (1 - (a/2) cot(a/2)) / a^2 in powers of a^2, exact in float32 up to two radians per step.
_TANGENT_SERIES = [1 / 12, 1 / 720, 1 / 30240, 1 / 1209600, 1 / 47900160]


def step(m: Description, scene: Scene, motion: Motion, ctrl: np.ndarray) -> Motion:
    """What `mj_step` does."""
    is_rk4 = m.integrator == mujoco.mjtIntegrator.mjINT_RK4
    return (_runge_kutta if is_rk4 else _euler)(m, scene, motion, ctrl)


def _displace(m: Description, change: np.ndarray, qvel: np.ndarray, time: Value) -> np.ndarray:
    """The positions after moving at `qvel` for `time`."""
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
    acceleration = solved.qacc
    damping = joint_damping(m) * (m.timestep * m.enabled("EULERDAMP"))
    if not all(map(is_zero, damping)):
        # (M + hD)^-1 M qacc, rearranged to need no product with M.
        damped = solved.mass + np.diag(damping)
        acceleration = acceleration - solve(damped, damping * acceleration)
    qvel = motion.qvel + m.timestep * acceleration
    return Motion(_displace(m, motion.change, qvel, m.timestep), qvel, solved.qacc)


def _runge_kutta(m: Description, scene: Scene, motion: Motion, ctrl: np.ndarray) -> Motion:
    stage, mean_rates = Variable((motion, sp.zeros(m.nv))), Variable(sp.zeros(2, m.nv))
    with loop(len(_RK4_STAGES)) as number:
        weight, time = pick([(w, part * m.timestep) for w, part in _RK4_STAGES], number)
        at, travelled = stage.get()
        velocity, qacc = _tangent_rates(m, travelled, at.qvel), forward(m, scene, at, ctrl).qacc
        mean_rates.set(mean_rates.get() + weight * np.array([velocity, qacc]))
        change = _displace(m, motion.change, velocity, time)
        stage.set((Motion(change, motion.qvel + time * qacc, qacc), velocity * time))
    velocity, acceleration = mean_rates.get()
    change = _displace(m, motion.change, velocity, m.timestep)
    return Motion(change, motion.qvel + m.timestep * acceleration, stage.get()[0].qacc)


def _tangent_rates(m: Description, travelled: np.ndarray, qvel: np.ndarray) -> np.ndarray:
    """The rate of `travelled`. Rotations do not commute, so they get Munthe-Kaas's correction."""
    rates = qvel.copy()
    for joint, dof in enumerate(m.jnt_dofadr):
        if (quat := quaternion_address(m, joint)) is not None:
            first = dof + quat - m.jnt_qposadr[joint]
            turn, spin = travelled[first : first + 3], qvel[first : first + 3]
            once = sp.cross(turn, spin)
            twice = sp.cross(turn, once) * polynomial(_TANGENT_SERIES, turn @ turn)
            rates[first : first + 3] = spin + once / 2 + twice
    return rates
