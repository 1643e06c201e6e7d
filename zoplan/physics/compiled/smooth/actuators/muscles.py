"""The curves of a muscle: its activation, its active force and its passive force."""

import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip, polynomial
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, select
from zoplan.physics.compiled.model.description import Description

_SMOOTH_STEP = (0.0, 0.0, 0.0, 10.0, -15.0, 6.0)


def activation_rate(dynprm: np.ndarray, act: Value, ctrl: Value) -> Value:
    """Return the rate at which the activation follows the control."""
    rising, falling, width = dynprm[:3].tolist()
    excess, slowness = clip(ctrl, 0.0, 1.0) - act, 0.5 + 1.5 * clip(act, 0.0, 1.0)
    # These are the time constants times the slowness, which leaves one division.
    up = rising * slowness * slowness
    if width < sp.TINY:
        lag = select(excess > 0.0, up, falling)
    else:
        share = polynomial(_SMOOTH_STEP, clip(excess / width + 0.5, 0.0, 1.0))
        lag = falling + (up - falling) * share
    return excess * slowness / maximum(sp.TINY, lag)


def active_force(m: Description, actuator: int, stroke: np.ndarray) -> tuple[Value, Value]:
    """Return the force of a full activation, and its slope with the velocity."""
    prm = sp.vector(m.actuator_gainprm[actuator])
    peak, optimum, length = _scales(m, actuator, prm, stroke[0])
    shortest, longest, fastest, eccentric = prm[4], prm[5], prm[6], prm[8] - 1.0
    pull = -peak * _bell(length, shortest, longest)
    per_speed = 1.0 / maximum(sp.TINY, optimum * fastest)
    speed = stroke[1] * per_speed
    # One parabola rises from the fastest shortening, and another levels off in lengthening.
    rise, left = maximum(0.0, speed + 1.0), maximum(0.0, eccentric - speed)
    left_share, shortens = left / maximum(sp.TINY, eccentric), speed <= 0.0
    factor = select(shortens, rise * rise, prm[8] - left * left_share)
    return pull * factor, pull * select(shortens, rise, left_share) * (2.0 * per_speed)


def passive_force(m: Description, actuator: int, length: Value) -> Value:
    """Return the force of stretching, which grows as a parabola and then as a line."""
    prm = sp.vector(m.actuator_biasprm[actuator])
    peak, _, length = _scales(m, actuator, prm, length)
    stretch = maximum(0.0, length - 1.0) / maximum(sp.TINY, 0.5 * (prm[5] - 1.0))
    curved = minimum(1.0, stretch)
    return (stretch - 0.5 * curved) * curved * (-peak * prm[7])


def _scales(
    m: Description, actuator: int, prm: np.ndarray, length: Value
) -> tuple[Value, Value, Value]:
    """Return the peak force, the length at which it is reached, and `length` in units of that."""
    output = m.actuator_outadr[actuator]
    low, high = m.actuator_lengthrange[output].tolist()
    automatic = prm[3] / maximum(sp.TINY, sp.scalar(m.actuator_acc0[output]))
    optimum = (high - low) / maximum(sp.TINY, prm[1] - prm[0])
    relative = prm[0] + (length - low) / maximum(sp.TINY, optimum)
    return select(prm[2] < 0.0, automatic, prm[2]), optimum, relative


def _bell(length: Value, shortest: Value, longest: Value) -> Value:
    """Return four parabolas that rise from 0 to 1 at a length of 1, and fall back."""
    below, above = (2.0 / maximum(sp.TINY, width) for width in (1.0 - shortest, longest - 1.0))
    away = maximum((1.0 - length) * below, (length - 1.0) * above)
    inside = maximum(0.0, 2.0 - away)
    return select(away <= 1.0, 1.0 - 0.5 * away * away, 0.5 * inside * inside)
