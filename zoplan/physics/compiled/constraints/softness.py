"""MuJoCo's soft constraints: from solref and solimp to a stiffness and a reference acceleration."""

from collections.abc import Iterable
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled.codegen.functions import clip, power
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    invert,
    is_symbol,
    maximum,
    minimum,
    select,
)
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spatial import TINY, vector, where


@dataclass(frozen=True)
class Softness:
    """The constants of one constraint. Those that share a loop must share `exponent_key`."""

    spring: Value
    damper: Value
    near: Value
    rise: Value
    inverse_width: Value
    midpoint: Value
    lower_scale: Value
    upper_scale: Value
    exponent: Value
    # Kept apart from `near`, because 1 - 0.9999 loses three digits in float32.
    near_complement: Value
    mobility: Value

    def impedance(self, violation: Value) -> tuple[Value, Value]:
        """Return the impedance d, and the weight 1 / R of the constraint in the solver's cost."""
        x = minimum(1.0, abs(violation) * self.inverse_width)
        lower = self.lower_scale * power(x, self.exponent)
        upper = 1.0 - self.upper_scale * power(1.0 - x, self.exponent)
        change = self.rise * select(x <= self.midpoint, lower, upper)
        impedance = self.near + change
        regulariser = (self.near_complement - change) * self.mobility
        return impedance, impedance / maximum(TINY, regulariser)


def exponent_key(solimp: Iterable[Value]) -> float | None:
    """Return what constraints must agree in to share a loop: a constant exponent, or None."""
    exponent = vector(solimp)[4]
    return None if is_symbol(exponent) else max(1.0, exponent)


def softness(
    m: Description, solref: Iterable[Value], solimp: Iterable[Value], mobility: Value
) -> Softness:
    """Return the constants for a constraint whose inverse mass is about `mobility`."""
    near, far, width, midpoint, exponent = vector(solimp)
    near, far, midpoint = (clip(x, mujoco.mjMINIMP, mujoco.mjMAXIMP) for x in (near, far, midpoint))
    exponent = maximum(1.0, exponent)
    spring, damper = _spring_and_damper(m, vector(solref), far)
    near, far = where(width <= TINY, vector([(near + far) / 2] * 2), vector([near, far]))
    constants = (
        spring,
        damper,
        near,
        far - near,
        1 / maximum(TINY, width),
        midpoint,
        _inverse_power(midpoint, exponent - 1),
        _inverse_power(1 - midpoint, exponent - 1),
        exponent,
        1 - near,
    )
    return Softness(*vector([*constants, mobility]))


def _spring_and_damper(m: Description, solref: np.ndarray, far: Value) -> np.ndarray:
    """Return both, from a time constant and a damping ratio, or else from their own negatives."""
    is_time, is_ratio = solref[0] > 0.0, solref[1] > 0.0
    is_direct = invert(is_time | is_ratio)
    # MuJoCo replaces a mix of the two formats with its default.
    time, ratio = where(is_time & is_ratio, solref, vector([0.02, 1.0]))
    if m.enabled("REFSAFE"):
        time = maximum(time, 2 * m.timestep)
    period = far * time * ratio
    standard = vector([1 / maximum(TINY, period * period), 2 / maximum(TINY, far * time)])
    return where(is_direct, vector([-solref[0] / (far * far), -solref[1] / far]), standard)


def _inverse_power(x: Value, exponent: Value) -> Value:
    return 1 / power(x, exponent) if is_symbol(x) or is_symbol(exponent) else x**-exponent
