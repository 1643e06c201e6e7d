"""What the law of an actuator reads and gives, and the parts that several laws share."""

from collections.abc import Callable
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.tendons import Length

_SIGNALS = [
    int(getattr(mujoco.mjtCtrlInput, f"mjINPUT_{n}")) for n in ("POS", "VEL", "FF", "VOLTAGE")
]


@dataclass(frozen=True)
class Inputs:
    """One actuator's clamped controls and its activations, and a length for each of its outputs."""

    ctrl: np.ndarray
    act: np.ndarray
    lengths: list[Length]
    qvel: np.ndarray

    def stroke(self, output: int = 0) -> np.ndarray:
        """Return an output's length and its velocity."""
        return sp.vector([self.lengths[output].value, self.lengths[output].jacobian @ self.qvel])


@dataclass(frozen=True)
class Effort:
    """One actuator's forces before any limit, and the rates of its activations.

    Attributes:
        damping: How much each force falls with its own velocity, as MuJoCo's integrators take it.
        drag, drag_damping: A further force and its damping, to which no limit of the actuator or
            its tendon applies.
    """

    forces: np.ndarray
    damping: Value
    act_dot: np.ndarray
    drag: Value = 0.0
    drag_damping: Value = 0.0


@dataclass(frozen=True)
class Law:
    """A kind of actuator. Both functions take the model and the actuator's number first.

    Attributes:
        advance: From the activations, their rates and the first output's `stroke` at the start of
            a step, it gives the activations at its end.
    """

    effort: Callable[[Description, int, Inputs], Effort]
    advance: Callable[[Description, int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def limited(value: Value, low: float, high: float) -> tuple[Value, Value]:
    """Return the value within its range, and 1 where it is not at an end, else 0."""
    return clip(value, low, high), select((value > low) & (value < high), 1.0, 0.0)


def stepped(
    m: Description, actuator: int, act: np.ndarray, act_dot: np.ndarray, time: float
) -> np.ndarray:
    """Return the activations after they have changed at their rates for `time`, within range."""
    later = act + act_dot * time
    if m.actuator_actlimited[actuator]:
        return sp.vector(clip(value, *m.actuator_actrange[actuator]) for value in later)
    return later


def signals(m: Description, actuator: int, ctrl: np.ndarray) -> np.ndarray:
    """Return a controller's position, velocity, force and voltage. An absent input is zero."""
    given = iter(ctrl)
    return sp.vector(next(given) if m.actuator_ctrlspec[actuator] & bit else 0 for bit in _SIGNALS)


def slewed(m: Description, last: Value, way: Value, fastest: float) -> tuple[Value, Value]:
    """Return a setpoint that has gone some of the `way` from its `last` value, and its rate."""
    change = clip(way, -fastest * m.timestep, fastest * m.timestep)
    return last + change, change / m.timestep


def integral_rate(integral: Value, error: Value, most: float) -> Value:
    """Return the error, unless it would take the integral further beyond a positive `most`."""
    if most <= 0:
        return error
    error = select(integral >= most, minimum(0.0, error), error)
    return select(integral <= -most, maximum(0.0, error), error)
