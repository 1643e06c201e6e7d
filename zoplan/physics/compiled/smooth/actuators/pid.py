"""PID controllers. Their activations are the setpoint if it slews, and then the integral."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.symbols import maximum, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators.law import (
    Effort,
    Inputs,
    Law,
    integral_rate,
    signals,
    slewed,
    stepped,
)
from zoplan.physics.compiled.smooth.actuators.transmissions import nearest_turn


def _effort(m: Description, i: int, given: Inputs) -> Effort:
    (length, velocity), act = given.stroke(), given.act
    position, speed, force, _ = signals(m, i, given.ctrl)
    largest_integral, fastest = m.actuator_dynprm[i, :2].tolist()
    slews, act_dot = len(act) > 0 and fastest > 0, sp.zeros(len(act))
    if slews:
        way = nearest_turn(m, i, position - act[0], 0.0, True)
        position, act_dot[0] = slewed(m, act[0], way, fastest)
    error = nearest_turn(m, i, position - length, 0.0, True)
    if len(act) > slews:
        ki = sp.scalar(m.actuator_gainprm[i, 0])
        act_dot[-1] = select(ki > 0.0, integral_rate(act[-1], error, largest_integral), 0.0)
        acting = stepped(m, i, act, act_dot, m.timestep) if m.actuator_actearly[i] else act
        force = force + maximum(0.0, ki) * acting[-1]
    offset, kp, kv = sp.vector(m.actuator_biasprm[i, :3]) * [1.0, -1.0, -1.0]
    return Effort(sp.vector([force + offset + kp * error + kv * (speed - velocity)]), kv, act_dot)


def _advance(
    m: Description, i: int, act: np.ndarray, act_dot: np.ndarray, stroke: np.ndarray
) -> np.ndarray:
    return stepped(m, i, act, act_dot, m.timestep)


PID = Law(_effort, _advance)
