"""Mixes two geoms' friction, solref and solimp inside the kernel, where those are inputs.

`model/pairs.py` does the same at compile time, for values that are constants.
"""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import pick
from zoplan.physics.compiled.codegen.symbols import Value, maximum, minimum, sqrt
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.pairs import MIN_FRICTION, Pair
from zoplan.physics.compiled.model.stiffness import deciding_rows
from zoplan.physics.model.parameters import KINDS

FRICTION = KINDS["friction"]
SOFTNESS = ("geom_solref", "pair_solref", "geom_solimp", "pair_solimp")
_FRICTION_MIXES = {
    mujoco.mjtFricMix.mjFRICMIX_MAX.value: maximum,
    mujoco.mjtFricMix.mjFRICMIX_MIN.value: minimum,
    mujoco.mjtFricMix.mjFRICMIX_GEOMETRIC.value: lambda a, b: sqrt(a * b),
}


def mixed_friction(m: Description, pairs: list[Pair], pair: Value) -> np.ndarray:
    """Return the five coefficients of the pair that has the position `pair` in `pairs`."""
    first, second = _ends(m, pairs, pair, m.geom_friction[:, [0, 0, 1, 2, 2]], m.pair_friction)
    mixed = map(_FRICTION_MIXES[m.fricmix], first, second)
    return sp.vector(maximum(value, MIN_FRICTION) for value in mixed)


def mixed_solref(m: Description, pairs: list[Pair], pair: Value) -> np.ndarray:
    """Return the pair's solref: the mean of time constants, or else the least of each entry."""
    first, second = _ends(m, pairs, pair, m.geom_solref, m.pair_solref)
    are_times = (first[0] > 0.0) & (second[0] > 0.0)
    return sp.where(are_times, (first + second) / 2, sp.vector(map(minimum, first, second)))


def mixed_solimp(m: Description, pairs: list[Pair], pair: Value) -> np.ndarray:
    """Return the pair's solimp, which is the mean of its geoms'."""
    first, second = _ends(m, pairs, pair, m.geom_solimp, m.pair_solimp)
    return sp.vector((first + second) / 2)


def _ends(
    m: Description, pairs: list[Pair], pair: Value, of_geoms: np.ndarray, of_pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two rows that a pair mixes. Where one row decides alone, both are that row."""
    places: dict[int, int] = {}
    deciding = (deciding_rows(m.geom_priority, each) for each in pairs)
    ends = [[places.setdefault(row, len(places)) for row in both] for both in deciding]
    table = [*of_geoms, *of_pairs]
    rows = [sp.vector(table[row]) for row in places]
    first, second = (pick(rows, pick(list(side), pair)) for side in zip(*ends, strict=True))
    return first, second
