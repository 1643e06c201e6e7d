"""Servos on a whole orientation, which push along the shortest rotation to their target."""

import math

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import nearest_integer
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators.law import Effort, Inputs, Law, stepped


def _effort(m: Description, i: int, given: Inputs) -> Effort:
    drive, act_dot = given.ctrl, given.ctrl[: len(given.act)]
    if len(act_dot):
        is_early = m.actuator_actearly[i]
        drive = stepped(m, i, given.act, act_dot, m.timestep) if is_early else given.act
    target = sp.unit_quat(drive) if len(drive) == 4 else _quaternion(drive)
    turn, spin = np.array([given.stroke(k) for k in range(3)]).T
    error = sp.rotation_vector(sp.quat_product(sp.quat_inverse(_quaternion(turn)), target))
    offset, _, slope = sp.vector(m.actuator_biasprm[i, :3])
    forces = error * sp.scalar(m.actuator_gainprm[i, 0]) + offset + spin * slope
    return Effort(forces, -slope, act_dot)


def _advance(
    m: Description, i: int, act: np.ndarray, act_dot: np.ndarray, stroke: np.ndarray
) -> np.ndarray:
    """Integrate the target, and take whole turns out of it."""
    later = stepped(m, i, act, act_dot, m.timestep)
    turns = sp.norm(later) / math.tau
    return later * (1.0 - nearest_integer(turns) / turns)


def _quaternion(turn: np.ndarray) -> np.ndarray:
    return sp.axis_angle_quat(sp.normalised(turn), sp.norm(turn))


ORIENTATION = Law(_effort, _advance)
