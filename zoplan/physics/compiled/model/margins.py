"""The distances within which pairs touch, in the first step of a rollout and in the others.

A body that is placed exactly on its support touches it or not as float64 happens to round. float32
rounds otherwise, so MuJoCo is asked, and the first step's margins move a hair to follow it. A body
that can only slide along its support stays in that tie, so its margins move for all steps.
"""

import copy
import threading

import mujoco
import numpy as np

from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.model.mocap import place
from zoplan.physics.model.state import FULL_STATE, State, StatePacker, state_slices

# Contacts push within `margin`. MuJoCo looks for them within `detection`, which adds the gap.
MARGIN = np.dtype([("detection", "f8"), ("margin", "f4")], align=True)
HAIR = 1e-6


class Margins:
    """Tables of `MARGIN`, with a row for each pair."""

    def __init__(self, model: mujoco.MjModel, pairs: list[Pair]) -> None:
        self._model = model
        self._local = threading.local()
        self._qvel = state_slices(model)["qvel"]
        self._numbers = {frozenset((p.geom1, p.geom2)): i for i, p in enumerate(pairs)}
        self.later = np.array([(p.margin + p.gap, p.margin) for p in pairs], MARGIN)
        self.address: int = self.later.ctypes.data
        if tied := _lasting_ties(model, pairs):
            self.later[tied] = self.first(StatePacker(model).pack(State()))[tied]

    def with_model(self, model: mujoco.MjModel) -> "Margins":
        """Return the same tables for a model that differs only in its parameters."""
        result = copy.copy(self)
        result._model = model
        return result

    def first(self, state: np.ndarray, path: np.ndarray | None = None) -> np.ndarray:
        """Return the table for the step from a flat state. A tie needs something to be at rest."""
        if not self._numbers or 0.0 not in state[self._qvel].tolist():
            return self.later
        model, table = self._model, self.later.copy()
        if "data" not in vars(self._local):
            self._local.data = mujoco.MjData(model)
        data = self._local.data
        mujoco.mj_setState(model, data, state, FULL_STATE)
        if path is not None:
            place(model, data, path[0])
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        table["margin"] -= HAIR
        contact = data.contact
        depths = contact.includemargin - contact.dist
        for geoms, depth in zip(contact.geom.tolist(), depths.tolist(), strict=True):
            if depth > 0 and (number := self._numbers.get(frozenset(geoms))) is not None:
                detection, margin = self.later[number].tolist()
                change = HAIR * (depth < HAIR)
                table[number] = max(table[number].tolist(), (detection + change, margin + change))
        return table


def _lasting_ties(model: mujoco.MjModel, pairs: list[Pair]) -> list[int]:
    """Return the pairs that cannot turn, and are just at their margin in the reference pose."""
    turns = np.zeros(model.nbody, bool)
    turns[model.jnt_bodyid[model.jnt_type != mujoco.mjtJoint.mjJNT_SLIDE.value]] = True
    for body, parent in enumerate(model.body_parentid.tolist()):
        turns[body] |= turns[parent]
    is_level = (~turns[model.geom_bodyid]).tolist()
    level = [i for i, pair in enumerate(pairs) if is_level[pair.geom1] and is_level[pair.geom2]]
    if not level:
        return []
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)

    def is_tied(pair: Pair) -> bool:
        reach = pair.margin + 2 * HAIR
        distance = mujoco.mj_geomDistance(model, data, pair.geom1, pair.geom2, reach, None)
        return bool(abs(distance - pair.margin) < HAIR)

    return [number for number in level if is_tied(pairs[number])]
