"""Controls that a user gives a planner to start from: an array, a plan or a keyframe's."""

from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.actuation.control_space import RestingControls
from zoplan.actuation.static_controls import carrying_controls
from zoplan.curves.curve import Curve
from zoplan.curves.promp import ProMP, fitted
from zoplan.errors import check_choice
from zoplan.planning.plan import Plan
from zoplan.planning.prior import Behaviour, Prior, check_prior
from zoplan.planning.scoring import Scorer


@dataclass(eq=False)
class GivenControls:
    """Rows [T, nu] at `times`, or else each for an equal part of the horizon.

    For a planner with `kp` and `kd` they are references.
    """

    _model: mujoco.MjModel
    rows: np.ndarray
    times: np.ndarray | None = None

    def at_steps(self, scorer: Scorer, now: float) -> np.ndarray:
        """One for each step of a rollout, [steps, nu]."""
        steps, times = np.arange(scorer.steps), self.times
        if times is None:
            values = self.rows[(2 * steps + 1) * len(self.rows) // (2 * scorer.steps)]
        else:  # a plan from another clock or episode is taken from its beginning
            wanted = (now if times[0] <= now <= times[-1] + 1e-9 else times[0]) + scorer.dt * steps
            values = np.array([np.interp(wanted, times, column) for column in self.rows.T]).T
        return values.clip(scorer.space.low, scorer.space.high)

    def _knots(self, scorer: Scorer, state: np.ndarray, curve: Curve) -> np.ndarray:
        values = self.at_steps(scorer, state[0])
        # About the first, so that a constant stays exactly what it is.
        return values[0] + fitted(curve, scorer.dt * np.arange(len(values))) @ (values - values[0])


def as_prior(start: object, scorer: Scorer) -> Prior:
    """What `Planner.reset` was given, checked against the model."""
    model, servo = scorer.source, scorer.servo
    if isinstance(start, ProMP | Behaviour):
        check_prior(start, model)
        return start
    if isinstance(start, Plan):
        return _of_plan(start, scorer)
    if isinstance(start, str):
        names = (model.key(key).name for key in range(model.nkey))
        check_choice("keyframe", start, filter(None, names))
        key = model.key(start)
        start = key.ctrl if servo is None else key.qpos[servo.qpos_index]
    return GivenControls(model, _checked_rows(start, model.nu))


def first_controls(prior: Prior | None, scorer: Scorer, state: np.ndarray) -> np.ndarray:
    """What the planning model's controls [nu] are taken to be as a search begins."""
    model = scorer.engine.model
    if isinstance(prior, GivenControls) and scorer.servo is None:
        return prior.at_steps(scorer, state[0])[0]
    if prior is None:
        return carrying_controls(model, state)
    return RestingControls(model)(state[scorer.engine.packer.slices["qpos"]])


def _of_plan(plan: Plan, scorer: Scorer) -> GivenControls:
    model, nominal, servo = scorer.source, plan._nominal, scorer.servo
    sizes, decoder = (plan.qpos.shape[1], plan.ctrl.shape[1]), nominal.decoder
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
