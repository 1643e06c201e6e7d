"""What a user who calls the planner directly may have done with its last plan."""

from collections.abc import Sequence

import mujoco
import numpy as np

from zoplan.estimation.disturbance import Drives
from zoplan.estimation.force_residual import Drive
from zoplan.physics.model.state import State
from zoplan.planning.plan import Plan


def drives_since(
    plan: Plan | None,
    state: State | mujoco.MjData,
    before: np.ndarray,
    after: np.ndarray,
    delays: np.ndarray,
) -> Drives:
    """From the plan made at the flat state `before`, up to `state`, which is `after` when flat."""
    if plan is None:
        return Drives([])
    nominal = plan._nominal
    parts, servo = nominal.packer.slices, nominal.decoder.servo
    if any(name in parts and getattr(state, name) is None for name in ("act", "history")):
        return Drives([])  # the actuators' own forces would seem to be lacking
    first, earlier, last = plan.action(plan.time), before[parts["ctrl"]], after[parts["ctrl"]]

    def values() -> np.ndarray:
        return nominal.decoder.values(nominal.curve, nominal.knots, delays)

    def following(rows: np.ndarray) -> Sequence[Drive]:
        if servo is None:
            return [lambda step, data: rows[step]]
        return [
            lambda step, data: servo.ctrl(rows[step], data.qpos, data.qvel),
            lambda step, data: servo.ctrl(rows[0], data.qpos, data.qvel),
        ]

    if state.ctrl is None:
        likely = [first] if servo is None else [first, *following(values())]
        return Drives(likely, lambda: [*following(values()), np.zeros_like(first)])
    if _is_among(last, first):
        return Drives([last])
    if (last == earlier).all():
        return Drives([])  # perhaps an MjData that only carries measurements
    rows = values()
    if servo is not None:
        return Drives(following(rows), lambda: [last])
    if _is_among(last, rows[-1]):
        return Drives(following(rows))
    # The user's own controls may have changed at any moment in between.
    return Drives([last, first if _is_among(last, rows) else earlier])


def _is_among(ctrl: np.ndarray, rows: np.ndarray) -> bool:
    return bool((np.abs(rows - ctrl) <= 1e-6 * np.abs(ctrl) + 1e-12).all(axis=-1).any())
