"""How stiff a model's contacts are, which decides whether float32 can solve them.

The solver adds each contact's stiffness to the inertia of its bodies. Where that is many thousand
times as large, float32 loses the inertia in rounding. MuJoCo's pyramidal cone makes a contact
stiffer with the square of its slipperiness, so ice, frictionless casters and omni wheels are such
cases.
"""

from collections.abc import Mapping

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import MIN_FRICTION, Pair

MOST_IN_ONE_PASS = 2e4
MOST_IN_FLOAT32 = 1.5e5  # for a solver that corrects its own rounding errors
_DEPTH = 1e-3  # metres: the penetration at which the impedance is taken
_LEAST_FACTOR = 10.0  # several contacts on one body add up, and a lever makes each one stiffer


class ContactStiffness:
    """Serves a model and its pairs, with any values of its parameters."""

    def __init__(self, model: mujoco.MjModel, pairs: list[Pair]) -> None:
        # These are rows of a table of all geoms, followed by all explicit pairs.
        rows = [deciding_rows(model.geom_priority, pair) for pair in pairs]
        self._rows = np.array(rows, int).reshape(-1, 2)
        self._has_friction = np.array([pair.condim > 1 for pair in pairs], bool)

    def largest(self, model: mujoco.MjModel, values: Mapping[str, np.ndarray]) -> float:
        """Return the greatest ratio of a contact's stiffness to its inertia.

        `values` holds the fields that differ from the model's, each [D, ...].
        """
        if not len(self._rows):
            return 0.0

        def tables(name: str) -> list[np.ndarray]:
            fields = (f"geom_{name}", f"pair_{name}")
            return [values.get(field, getattr(model, field)[None]) for field in fields]

        # Each row counts with its own worst set of values, which errs on the safe side.
        impedance = np.concatenate([_impedance(each).max(axis=0) for each in tables("solimp")])
        friction = np.concatenate([each[..., 0].min(axis=0) for each in tables("friction")])
        impedance = impedance[self._rows].mean(axis=1)
        factor = np.full(len(self._rows), max(1.0, model.opt.impratio))
        if model.opt.cone == mujoco.mjtCone.mjCONE_PYRAMIDAL:
            squared = np.maximum(_mixed(model, friction[self._rows]), MIN_FRICTION) ** 2
            factor = model.opt.impratio / (2 * squared * (1 + squared))
        # The first tangent's friction sets the softness, so more along the second is stiffer still.
        first, second = np.maximum(tables("friction")[1][..., :2], MIN_FRICTION).T
        ratios = np.append(np.ones(model.ngeom), (second / first).max(axis=1, initial=1))
        factor = factor * ratios[self._rows[:, 0]] ** 2
        factor = np.maximum(np.where(self._has_friction, factor, 1), _LEAST_FACTOR)
        return float((impedance / (1 - impedance) * factor).max())


def deciding_rows(priorities: np.ndarray, pair: Pair) -> tuple[int, int]:
    """Return the two rows that a pair mixes, in a table of all geoms and then all explicit pairs.

    Where one row decides alone, both are that row.
    """
    if pair.listed >= 0:
        row = len(priorities) + pair.listed
        return row, row
    first, second = priorities[pair.geom1], priorities[pair.geom2]
    if first == second:
        return pair.geom1, pair.geom2
    row = pair.geom1 if first > second else pair.geom2
    return row, row


def _impedance(solimp: np.ndarray) -> np.ndarray:
    """Return about the highest impedance down to a usual depth, for solimp [..., 5]."""
    near, far = np.moveaxis(solimp[..., :2].clip(mujoco.mjMINIMP, mujoco.mjMAXIMP), -1, 0)
    reached = _DEPTH / np.maximum(solimp[..., 2], _DEPTH)
    return np.maximum(near, near + (far - near) * reached)


def _mixed(model: mujoco.MjModel, frictions: np.ndarray) -> np.ndarray:
    if model.opt.fricmix == mujoco.mjtFricMix.mjFRICMIX_MAX:
        return frictions.max(axis=1)
    if model.opt.fricmix == mujoco.mjtFricMix.mjFRICMIX_MIN:
        return frictions.min(axis=1)
    return np.sqrt(frictions.prod(axis=1))
