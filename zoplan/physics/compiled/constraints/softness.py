"""MuJoCo's soft constraints: from solref and solimp to a stiffness and a reference acceleration."""

from collections.abc import Sequence
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled.codegen.functions import power
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spatial import TINY, vector


@dataclass(frozen=True)
class Softness:
    """The constants of one constraint. Those that share a loop must share `exponent`."""

    spring: Value
    damper: Value
    near: Value
    rise: Value
    inverse_width: Value
    midpoint: Value
    lower_scale: Value
    upper_scale: Value
    exponent: float
    # Kept apart from `near`, because 1 - 0.9999 loses three digits in float32.
    near_complement: Value
    mobility: Value

    def impedance(self, violation: Value) -> tuple[Value, Value]:
        """The impedance d, and the weight 1 / R of the constraint in the solver's cost."""
        x = minimum(1.0, abs(violation) * self.inverse_width)
        lower = self.lower_scale * power(x, self.exponent)
        upper = 1.0 - self.upper_scale * power(1.0 - x, self.exponent)
        change = self.rise * select(x <= self.midpoint, lower, upper)
        impedance = self.near + change
        regulariser = (self.near_complement - change) * self.mobility
        return impedance, impedance / maximum(TINY, regulariser)


def exponent_of(solimp: Sequence[float]) -> float:
    """The power of the impedance's curve."""
    return max(1.0, float(solimp[4]))


def softness(
    m: Description, solref: Sequence[float], solimp: Sequence[float], mobility: Value
) -> Softness:
    """The constants for a constraint whose inverse mass is about `mobility`."""
    near, far, midpoint = np.clip(np.take(solimp, [0, 1, 3]), mujoco.mjMINIMP, mujoco.mjMAXIMP)
    width, exponent = solimp[2], exponent_of(solimp)
    if (solref[0] > 0) != (solref[1] > 0):
        solref = (0.02, 1.0)  # MuJoCo replaces a mix of its two formats with the default
    if solref[0] > 0:
        time = max(solref[0], 2 * m.timestep) if m.enabled("REFSAFE") else solref[0]
        spring, damper = 1 / max(TINY, (far * time * solref[1]) ** 2), 2 / max(TINY, far * time)
    else:
        spring, damper = -solref[0] / far**2, -solref[1] / far
    if width <= TINY:
        near = far = (near + far) / 2
    constants = (
        spring,
        damper,
        near,
        far - near,
        1 / max(TINY, width),
        midpoint,
        midpoint ** (1 - exponent),
        (1 - midpoint) ** (1 - exponent),
        exponent,
        1 - near,
    )
    return Softness(*vector([*constants, mobility]))
