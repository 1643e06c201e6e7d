"""The beginning of a skill, as the knots from which a planner's search starts."""

import mujoco
import numpy as np

from zoplan.curves.curve import Curve
from zoplan.curves.promp import fitted
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.planning_model import PlanningModel
from zoplan.skills.decoders import SkillDecoder
from zoplan.skills.movement import MovementDecoder


def skill_knots(
    decoder: SkillDecoder, x: np.ndarray, planning: PlanningModel, state: np.ndarray, curve: Curve
) -> np.ndarray:
    """Return the curve's knots [K, nu] that follow the skill `x` from a flat state."""
    times = curve.dense_times()
    servo = planning.servo
    if isinstance(decoder, MovementDecoder) and (decoder.servo is None) == (servo is None):
        curves = decoder.values if decoder.servo is None else decoder.references
        return fitted(curve, times) @ curves(x, times)
    ctrl, qpos = _performed(decoder, x, planning, state, curve.horizon)
    values = ctrl if servo is None else qpos[:, servo.qpos_index]
    return fitted(curve, times) @ values[(times / planning.source.opt.timestep).astype(int)]


def _performed(
    decoder: SkillDecoder, x: np.ndarray, planning: PlanningModel, state: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the skill. Return the controls at each physics step, and the positions before."""
    model = planning.source
    data = mujoco.MjData(model)
    timestep = model.opt.timestep
    every = 1 if isinstance(decoder, MovementDecoder) else max(1, round(decoder.dt / timestep))
    mujoco.mj_setState(model, data, state, FULL_STATE)
    ctrl = []
    qpos = []
    with quiet_mujoco():
        for step in range(int(seconds / timestep) + 1):
            if step % every == 0:
                data.ctrl = decoder.action(x, step * timestep, data)
            ctrl.append(data.ctrl.copy())
            qpos.append(data.qpos.copy())
            planning.engine.step(model, data, 1)
    return np.array(ctrl), np.array(qpos)
