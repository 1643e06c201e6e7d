"""Where a planner's search starts."""

import mujoco
import numpy as np

from zoplan.curves.curve import Curve
from zoplan.curves.promp import ProMP, as_knots, fitted
from zoplan.physics.quiet import quiet_mujoco
from zoplan.physics.state import FULL_STATE
from zoplan.planning.episodes.drivers import make_driver
from zoplan.planning.episodes.movement import MAX_KNOTS, Movement, MovementDriver
from zoplan.planning.episodes.skill import Skill, driver_of
from zoplan.planning.plan import Plan
from zoplan.planning.scoring import Scorer


def check_prior(prior: object, model: mujoco.MjModel, name: str = "start") -> None:
    """Refuse anything but a ProMP or a skill that fits the model."""
    if isinstance(prior, Skill):
        if (prior._model.nq, prior._model.nu) != (model.nq, model.nu):
            raise ValueError(
                f"The {name} must be for this robot, with {model.nq} positions and {model.nu}"
                f" controls. It is for one with {prior._model.nq} and {prior._model.nu}."
            )
    elif not isinstance(prior, ProMP) or prior.mean.shape[1] != model.nu:
        raise ValueError(
            f"{name} must be a zoplan.ProMP of {model.nu} coordinates, one per control, or a"
            " zoplan.Skill."
        )


def skill_of(plan: Plan, model: mujoco.MjModel) -> Skill:
    """The plan's controls as a movement, from which another planner can start."""
    dt, ctrl = plan._course.decoder.dt, plan.ctrl[:MAX_KNOTS]
    form = Movement(curve="zero", knots=len(ctrl), duration=dt * len(ctrl))
    driver = make_driver(form, model, dt, model.qpos0)
    return Skill(driver, ((ctrl - driver.centre) / driver.scale).ravel(), model)


def prior_knots(
    prior: ProMP | Skill, scorer: Scorer, state: np.ndarray, curve: Curve
) -> tuple[np.ndarray, np.ndarray | None]:
    """The curve's knots [K, nu] from a flat state, and their covariance if there is one."""
    if isinstance(prior, ProMP):
        return as_knots(prior, curve)
    driver, times = driver_of(prior), curve.dense_times()
    if isinstance(driver, MovementDriver) and (driver.servo is None) == (scorer.servo is None):
        curves = driver.values if driver.servo is None else driver.references
        return fitted(curve, times) @ curves(prior.x, times), None
    ctrl, qpos = _performed(prior, scorer, state, curve.horizon)
    values = ctrl if scorer.servo is None else qpos[:, scorer.servo.qpos_index]
    return fitted(curve, times) @ values[(times / scorer.source.opt.timestep).astype(int)], None


def _performed(
    skill: Skill, scorer: Scorer, state: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The controls at each physics step, and the positions before them."""
    model, driver = scorer.source, driver_of(skill)
    data, timestep = mujoco.MjData(model), model.opt.timestep
    every = 1 if isinstance(driver, MovementDriver) else max(1, round(driver.dt / timestep))
    mujoco.mj_setState(model, data, state, FULL_STATE)
    ctrl, qpos = [], []
    with quiet_mujoco():
        for step in range(int(seconds / timestep) + 1):
            if step % every == 0:
                data.ctrl = skill.action(step * timestep, data)
            ctrl.append(data.ctrl.copy())
            qpos.append(data.qpos.copy())
            scorer.engine.step(model, data, 1)
    return np.array(ctrl), np.array(qpos)
