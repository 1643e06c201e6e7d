"""How much lag a loop with given joint gains tolerates: its delay margin.

A loop's lag is the state's age, the delay, and half the time for which a command is held. Each
mode of the linearised robot is a mass with a delayed PD law, whose phase margin has a closed form.
"""

import math
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.actuation.joint_drives import Drives
from zoplan.physics.model.state import initial_data

# The share of the phase margin that lag may use up. At 2 / pi, pure damping that is held for
# twice the lag just fails to converge.
_USABLE_MARGIN = 0.6
_POSES = 8


@dataclass(frozen=True, eq=False)
class Joints:
    """The driven joints, linearised in several poses, since their inertias vary.

    Attributes:
        mobility: The inverse mass matrix between the controls' joints, [poses, nu, nu].
        passive: The stiffness and damping that act without lag, in joints and servos, [2, nu].
        inertia: A lower bound on the inertia, [nu]. In none of the poses is any motion lighter than
            it would be with these uncoupled masses.
    """

    mobility: np.ndarray
    passive: np.ndarray
    inertia: np.ndarray


def linearise(model: mujoco.MjModel, drives: Drives) -> Joints:
    """Linearise the driven joints in the initial pose and in random poses within their ranges."""
    data = initial_data(model)
    random = np.random.default_rng(0)
    driven = drives.ctrl_per_force != 0
    pushes = np.zeros((model.nu, model.nv))
    mobility = np.zeros((_POSES, model.nu, model.nu))
    pushes[driven, drives.qvel_index[driven]] = 1
    passive = np.zeros((2, model.nu))
    if not driven.any():
        return Joints(mobility, passive, np.ones(model.nu))
    scalar = model.jnt_type >= mujoco.mjtJoint.mjJNT_SLIDE.value
    turn = np.outer(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value, [-math.pi, math.pi])
    low, high = np.where(model.jnt_limited[:, None], model.jnt_range, turn)[scalar].T
    for pose in mobility:
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_makeM, mujoco.mj_factorM):
            stage(model, data)
        response = np.zeros_like(pushes)
        mujoco.mj_solveM(model, data, response, pushes)
        pose[:] = response @ pushes.T
        data.qpos[model.jnt_qposadr[scalar]] = random.uniform(low, high)
    passive[1] = model.dof_damping[drives.qvel_index]
    for actuator, control in enumerate(model.actuator_ctrladr):
        if model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_AFFINE and driven[control]:
            gear = model.actuator_gear[model.actuator_outadr[actuator], 0]
            passive[:, control] += np.maximum(0, -model.actuator_biasprm[actuator, 1:3]) * gear**2
    own = np.where(driven, mobility.diagonal(axis1=1, axis2=2).max(axis=0), 1.0)
    coupling = np.linalg.eigvalsh(mobility / np.sqrt(np.outer(own, own))).max()
    return Joints(mobility, passive, 1 / (own * coupling))


def longest_lag(joints: Joints, gains: np.ndarray) -> tuple[float, int]:
    """Return the longest lag, in seconds, with which the gains (kp, kd) [2, nu] still settle.

    The second result is the control that rings first.
    """
    worst = (math.inf, 0)
    for roots in np.sqrt(gains):
        rates, vectors = np.linalg.eigh(roots[:, None] * joints.mobility * roots)
        moves = rates > 1e-9 * rates.max(initial=0)
        if moves.any():
            # The squared amplitudes [modes, nu] of motions with unit mass.
            shapes = (joints.mobility @ (roots[:, None] * vectors)).transpose(0, 2, 1)[moves]
            shares = shapes**2 / rates[moves][:, None]
            lags = lags_of_unit_masses(gains @ shares.T, joints.passive @ shares.T)
            mode = lags.argmin()
            worst = min(worst, (float(lags[mode]), int((shares[mode] * roots**2).argmax())))
    return worst


def lags_of_unit_masses(gains: np.ndarray, passive: np.ndarray) -> np.ndarray:
    """Return the longest lag [n] for each of n uncoupled unit masses. Both arguments are [2, n]."""
    kp, kd = gains
    stiffness, damping = passive
    # The square of the gain crossover frequency solves a quadratic equation.
    half = stiffness + (kd**2 - damping**2) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        frequency = np.sqrt(half + np.sqrt(half**2 + kp**2 - stiffness**2))
        lead = np.arctan2(kd * frequency, kp)
        margin = lead + np.arctan2(damping * frequency, frequency**2 - stiffness)
        crosses = (frequency > 0) & (kp + kd > 0)
        return np.where(crosses, _USABLE_MARGIN * margin / frequency, math.inf)
