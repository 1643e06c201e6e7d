"""DC motors, with their controller, winding, heat, cogging and LuGre friction."""

import math

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, polynomial, sin_cos
from zoplan.physics.compiled.codegen.splitting import split
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    is_zero,
    maximum,
    minimum,
    nearest_integer,
    select,
)
from zoplan.physics.compiled.codegen.transcendental import exp
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators.law import (
    Effort,
    Inputs,
    Law,
    integral_rate,
    limited,
    signals,
    slewed,
)

_INPUT = mujoco.mjtCtrlInput
_CONTROLLED = _INPUT.mjINPUT_POS.value | _INPUT.mjINPUT_VEL.value | _INPUT.mjINPUT_FF.value
# (exp(x) - 1) / x, which is exact in float32 down to the given x.
_MEAN_DECAY, _SERIES_REACH = [1 / math.factorial(k + 1) for k in range(8)], -0.5


class _Motor:
    """A motor's parameters by name, and the places of those activations that it has."""

    def __init__(self, m: Description, i: int) -> None:
        gains, biases = sp.vector(m.actuator_gainprm[i]), sp.vector(m.actuator_biasprm[i])
        dynamics = m.actuator_dynprm[i].tolist()
        self.resistance, self.constant, self.per_kelvin, self.rated_at = gains[:4]
        self.kp, self.ki, self.kd, self.most_voltage = gains[4:8]
        self.cogging, (self.coulomb, self.static, self.stribeck) = biases[:3], biases[3:6]
        self.lag, self.fastest_current = dynamics[:2]
        self.insulation, self.heat_capacity, self.ambient = dynamics[2:5]
        self.bristle_stiffness, self.bristle_damping = dynamics[5:7]
        self.fastest_setpoint, self.largest_integral = dynamics[7:9]
        has = {
            "setpoint": self.fastest_setpoint > 0,
            "integral": False,
            "heat": self.insulation > 0,
            "bristle": self.bristle_stiffness > 0,
            "current": self.lag > 0,
        }
        has["integral"] = m.actuator_actnum[i] > sum(has.values())  # ki may be unknown as yet
        self.at = {name: place for place, name in enumerate(filter(has.get, has))}
        # A current that starts at some rate changes in one step as if it kept that for this long.
        self.current_time = -self.lag * math.expm1(-m.timestep / max(sp.TINY, self.lag))

    def relaxation(self, velocity: Value) -> Value:
        """Return the rate, at most zero, at which sliding lets the bristles' deflection decay."""
        ratio = velocity / maximum(sp.TINY, self.stribeck)
        friction = self.coulomb + (self.static - self.coulomb) * exp(-minimum(80.0, ratio * ratio))
        return -self.bristle_stiffness * abs(velocity) / maximum(sp.TINY, friction)


def _effort(m: Description, i: int, given: Inputs) -> Effort:
    motor, act, (length, velocity) = _Motor(m, i), given.act, given.stroke()
    at, act_dot, ctrl = motor.at, sp.zeros(len(act)), given.ctrl.copy()
    if "setpoint" in at and len(ctrl):
        ctrl[0], act_dot[0] = slewed(m, act[0], ctrl[0] - act[0], motor.fastest_setpoint)
    integral = 0.0
    if "integral" in at:
        integral = act[at["integral"]]
        act_dot[at["integral"]] = integral_rate(integral, ctrl[0] - length, motor.largest_integral)
    voltage, voltage_slope = _net_voltage(m, i, motor, signals(m, i, ctrl), given, integral)
    resistance = motor.resistance
    if "heat" in at:
        warmth = act[at["heat"]] + (motor.ambient - motor.rated_at)
        resistance = resistance * (1.0 + motor.per_kelvin * warmth)
    conductance = 1.0 / maximum(sp.TINY, resistance)
    present = current = voltage * conductance
    current_slope = voltage_slope * conductance
    if "current" in at:
        present, is_free = act[-1], 1.0
        act_dot[-1] = (current - present) / motor.lag
        if motor.fastest_current > 0:
            most = motor.fastest_current
            act_dot[-1], is_free = limited(act_dot[-1], -most, most)
        time = motor.current_time if m.actuator_actearly[i] else 0.0
        current = present + act_dot[-1] * time
        current_slope = current_slope * is_free * (time / motor.lag)
    if "heat" in at:
        power = resistance * present * present - act[at["heat"]] / motor.insulation
        act_dot[at["heat"]] = power / motor.heat_capacity
    drag = _cogging(motor, length)
    if "bristle" in at:
        bend = act[at["bristle"]]
        act_dot[at["bristle"]] = bending = velocity + motor.relaxation(velocity) * bend
        drag = drag - motor.bristle_stiffness * bend - motor.bristle_damping * bending
    forces, damping = sp.vector([motor.constant * current]), -motor.constant * current_slope
    return Effort(forces, damping, act_dot, drag, max(0.0, motor.bristle_damping))


def _net_voltage(
    m: Description, i: int, motor: _Motor, wanted: np.ndarray, given: Inputs, integral: Value
) -> tuple[Value, Value]:
    """Return the voltage at the terminals less the back-EMF, and its slope with the velocity."""
    (position, speed, torque, raw), (length, velocity) = wanted, given.stroke()
    induced = motor.constant * velocity
    if not m.actuator_ctrlspec[i] & _CONTROLLED:
        return raw - induced, -motor.constant
    torque = torque + motor.kp * (position - length) + motor.kd * (speed - velocity)
    per_torque = motor.resistance / motor.constant
    # The controller adds the back-EMF, so that cancels until the supply runs out.
    net = (torque + motor.ki * integral) * per_torque
    most = motor.most_voltage
    is_cut = (most > 0.0) & (abs(net + induced) >= most)
    net = select(is_cut, clip(net + induced, -most, most) - induced, net)
    return raw + net, select(is_cut, -motor.constant, -motor.kd * per_torque)


def _cogging(motor: _Motor, length: Value) -> Value:
    amplitude, poles, phase = motor.cogging
    if is_zero(amplitude):
        return 0.0
    # A wheel's angle grows without bound, so whole turns are taken out in float64.
    shared, own = split(poles * length + phase)
    return amplitude * sin_cos(own + (shared - math.tau * nearest_integer(shared / math.tau)))[0]


def _advance(
    m: Description, i: int, act: np.ndarray, act_dot: np.ndarray, stroke: np.ndarray
) -> np.ndarray:
    """Integrate the current and the bristles exactly, for a voltage and a velocity that stay."""
    motor, later = _Motor(m, i), act + act_dot * m.timestep
    at, velocity = motor.at, stroke[1]
    if "integral" in at and (most := motor.largest_integral) > 0:
        later[at["integral"]] = clip(later[at["integral"]], -most, most)
    if "bristle" in at:
        exponent = motor.relaxation(velocity) * m.timestep
        kept = exp(maximum(-80.0, exponent))
        quotient = (kept - 1.0) / minimum(_SERIES_REACH, exponent)
        mean = select(exponent > _SERIES_REACH, polynomial(_MEAN_DECAY, exponent), quotient)
        later[at["bristle"]] = kept * act[at["bristle"]] + mean * velocity * m.timestep
    if "current" in at:
        later[-1] = act[-1] + act_dot[-1] * motor.current_time
    return later


DC_MOTOR = Law(_effort, _advance)
