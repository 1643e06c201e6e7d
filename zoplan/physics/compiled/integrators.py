"""One time step, by semi-implicit Euler or fourth-order Runge-Kutta."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, is_zero, loop
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.forces import joint_damping
from zoplan.physics.compiled.forward import Motion, Scene, forward
from zoplan.physics.compiled.kinematics import JOINT, quaternion_address
from zoplan.physics.compiled.linalg import solve

# For each stage: its weight in the step, and how far along the step the next stage is taken.
_RK4_STAGES = [(1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)]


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
    stage, mean_rates = Variable(motion), Variable(sp.zeros(2, m.nv))
    with loop(len(_RK4_STAGES)) as number:
        weight, time = pick([(w, part * m.timestep) for w, part in _RK4_STAGES], number)
        at = stage.get()
        qacc = forward(m, scene, at, ctrl).qacc
        mean_rates.set(mean_rates.get() + weight * np.array([at.qvel, qacc]))
        change = _displace(m, motion.change, at.qvel, time)
        stage.set(Motion(change, motion.qvel + time * qacc, qacc))
    velocity, acceleration = mean_rates.get()
    change = _displace(m, motion.change, velocity, m.timestep)
    return Motion(change, motion.qvel + m.timestep * acceleration, stage.get().qacc)
