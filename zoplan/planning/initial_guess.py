"""Where a search starts: given controls, another plan, a keyframe, a ProMP or a skill."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.actuation.static_controls import carrying_controls
from zoplan.curves.curve import Curve
from zoplan.curves.promp import ProMP, as_knots, fitted
from zoplan.errors import check_choice
from zoplan.planning.plan import Plan, nominal_of
from zoplan.planning.planning_model import PlanningModel


@runtime_checkable
class Behaviour(Protocol):
    """Something learnt for a robot, such as a `zoplan.Skill`, that a plan can begin like."""

    _model: mujoco.MjModel

    def _knots(self, planning: PlanningModel, state: np.ndarray, curve: Curve) -> np.ndarray:
        """Return the knots [K, nu] that follow the behaviour from a flat state."""


Prior = ProMP | Behaviour


@dataclass(eq=False)
class GivenControls:
    """Controls `rows` [T, nu]. Without `times`, each fills an equal part of the horizon.

    For a planner with `kp` and `kd` they are references.
    """

    _model: mujoco.MjModel
    rows: np.ndarray
    times: np.ndarray | None = None

    def at_steps(self, planning: PlanningModel, now: float) -> np.ndarray:
        """Return one control for each step of a rollout, [steps, nu]."""
        steps = np.arange(planning.steps)
        times = self.times
        if times is None:
            values = self.rows[(2 * steps + 1) * len(self.rows) // (2 * planning.steps)]
        else:  # a plan from another clock or episode is taken from its beginning
            begin = now if times[0] <= now <= times[-1] + 1e-9 else times[0]
            wanted = begin + planning.dt * steps
            values = np.array([np.interp(wanted, times, column) for column in self.rows.T]).T
        return values.clip(planning.space.low, planning.space.high)

    def _knots(self, planning: PlanningModel, state: np.ndarray, curve: Curve) -> np.ndarray:
        values = self.at_steps(planning, state[0])
        # Fit the differences from the first value, so that a constant stays exactly what it is.
        fit = fitted(curve, planning.dt * np.arange(len(values)))
        return values[0] + fit @ (values - values[0])


def as_prior(start: object, planning: PlanningModel) -> Prior:
    """Check the `start` of `Planner.reset` against the model, and return it as a prior."""
    model = planning.source
    servo = planning.servo
    if planning.actions is not None and not isinstance(start, GivenControls):
        return _of_actions(start, planning)
    if isinstance(start, ProMP | Behaviour):
        check_prior(start, model)
        return start
    if isinstance(start, Plan):
        return _of_plan(start, planning)
    if isinstance(start, str):
        names = (model.key(key).name for key in range(model.nkey))
        check_choice("keyframe", start, filter(None, names))
        key = model.key(start)
        start = key.ctrl if servo is None else key.qpos[servo.qpos_index]
    return GivenControls(model, _checked_rows(start, model.nu))


def check_prior(prior: object, model: mujoco.MjModel, name: str = "start") -> None:
    """Refuse anything but a ProMP or a skill that fits the model."""
    if isinstance(prior, Behaviour):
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


def prior_knots(
    prior: Prior, planning: PlanningModel, state: np.ndarray, curve: Curve
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the curve's knots [K, nu] from a flat state, and their covariance if there is one."""
    if isinstance(prior, ProMP):
        return as_knots(prior, curve)
    return prior._knots(planning, state, curve), None


def first_controls(prior: Prior | None, planning: PlanningModel, state: np.ndarray) -> np.ndarray:
    """Return the planning model's controls [nu] at the moment at which a search begins."""
    model = planning.engine.model
    if isinstance(prior, GivenControls) and planning.servo is None:
        return prior.at_steps(planning, state[0])[0]
    if prior is None:
        return carrying_controls(model, state)
    return RestingControls(model)(state[planning.engine.packer.slices["qpos"]])


def _of_actions(start: object, planning: PlanningModel) -> GivenControls:
    """Return the start for a task with actions of its own."""
    times = None
    if isinstance(start, Plan) and (nominal := nominal_of(start)).actions is not None:
        times = start.time + nominal.dt * np.arange(nominal.decoder.steps)
        start = nominal.values(len(times))
    if isinstance(start, Plan | ProMP | Behaviour | str):
        raise ValueError("With actions, start must be an array of them, or a plan that has them.")
    return GivenControls(planning.source, _checked_rows(start, len(planning.space.scale)), times)


def _of_plan(plan: Plan, planning: PlanningModel) -> GivenControls:
    """Return a plan's controls, or with `kp` and `kd` references that repeat its motion."""
    model = planning.source
    servo = planning.servo
    nominal = nominal_of(plan)
    decoder = nominal.decoder
    sizes = (plan.qpos.shape[1], plan.ctrl.shape[1])
    if sizes != (model.nq, model.nu):
        raise ValueError(
            f"The start must be for this robot, with {model.nq} positions and {model.nu} controls."
            f" The plan is for one with {sizes[0]} and {sizes[1]}."
        )
    delays = decoder.dt * np.arange(decoder.steps)
    if servo is None:
        return GivenControls(model, plan.ctrl, plan.time + delays)
    if decoder.servo is None:
        positions = np.vstack([nominal.start[1 : 1 + model.nq], plan.qpos[:-1]])
        return GivenControls(model, positions[:, servo.qpos_index], plan.time + delays)
    references = decoder.space.controls(nominal.curve.basis(delays) @ nominal.knots)
    return GivenControls(model, references, plan.time + delays)


def _checked_rows(start: object, nu: int) -> np.ndarray:
    try:
        rows = np.array(start.tolist() if hasattr(start, "tolist") else start, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"start must be an array [{nu}] or [T, {nu}] of controls, a zoplan.Plan, a keyframe's"
            f" name, a zoplan.ProMP or a zoplan.Skill, not this {type(start).__name__}."
        ) from None
    if rows.ndim not in (1, 2) or rows.shape[-1] != nu or not rows.size:
        raise ValueError(
            f"An array as the start must have the shape [{nu}], or [T, {nu}] over the horizon, not"
            f" {list(rows.shape)}."
        )
    if not np.isfinite(rows).all():
        raise ValueError("The start holds NaN or infinity.")
    return np.atleast_2d(rows)
