"""A plan in closed loop: controls, the states that they lead to, and gains about those states."""

from dataclasses import dataclass

import mujoco
import numpy as np
import torch

from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.feedback import Feedback
from zoplan.physics.model.state import quaternion_addresses, unit_quaternions

FRESH_STEPS = 2.0
"""The gains act only on a state that is at most so many of the plan's steps old."""


@dataclass(frozen=True, eq=False)
class Law:
    """Control t is `controls[t] + gains[t] @ (x - states[t])`, for the state x before it.

    Attributes:
        controls: [T, nu].
        gains: [T, nu, 2 nv + na].
        states: qpos, qvel and act, from the start on, [T + 1, nq + nv + na].
    """

    controls: np.ndarray
    gains: np.ndarray
    states: np.ndarray

    def around(self, changes: np.ndarray) -> Controls:
        """Return N closed-loop rollouts, whose controls differ from these by [T, nu, N]."""
        values = torch.from_numpy((self.controls[..., None] + changes).astype(np.float32))
        return Controls(values.permute(2, 0, 1), feedback=Feedback(self.gains, self.states[:-1]))

    def later(self, model: mujoco.MjModel, steps: float) -> "Law":
        """Return the law from so many steps on, which need be no whole number. Its end is held."""
        states = unit_quaternions(shifted(self.states, steps), quaternion_addresses(model))
        return Law(shifted(self.controls, steps), shifted(self.gains, steps), states)

    def first(self, steps: int) -> "Law":
        """Return the law for its first steps."""
        return Law(self.controls[:steps], self.gains[:steps], self.states[: steps + 1])

    def correction(
        self, model: mujoco.MjModel, step: float, state: np.ndarray, state_step: float
    ) -> np.ndarray | float:
        """Return what the gains add to the control [nu] at a moment, which is given in steps.

        `state` holds qpos, qvel and perhaps act at the moment `state_step`. Nothing is added if
        that is stale, or if the plan does not reach to it.
        """
        step = round(step, 6)
        state_step = round(state_step, 6)
        is_covered = 0 <= step < len(self.gains) and 0 <= state_step <= len(self.gains)
        if not is_covered or abs(step - state_step) > FRESH_STEPS:
            return 0.0
        errors = state_error(model, state, shifted(self.states, state_step, 1)[0, : len(state)])
        return self.gains[int(step), :, : len(errors)] @ errors


def state_error(model: mujoco.MjModel, state: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the difference of two rows that begin with qpos. It has nv entries for the qpos."""
    errors = state[model.nq - model.nv :] - reference[model.nq - model.nv :]
    mujoco.mj_differentiatePos(
        model, errors[: model.nv], 1.0, reference[: model.nq], state[: model.nq]
    )
    return errors


def shifted(rows: np.ndarray, steps: float, count: int | None = None) -> np.ndarray:
    """Return `count` rows, or as many as there are, from so many steps on. The last row is held."""
    places = np.minimum(round(steps, 6) + np.arange(count or len(rows)), len(rows) - 1)
    before = places.astype(int)
    shares = (places - before).astype(rows.dtype).reshape(-1, *[1] * (rows.ndim - 1))
    if not shares.any():
        return rows[before]
    after = np.minimum(before + 1, len(rows) - 1)
    return rows[before] + shares * (rows[after] - rows[before])
