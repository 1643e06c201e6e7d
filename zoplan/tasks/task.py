"""A task, and the scoring of trajectories by its cost."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mujoco
import torch
from torch import Tensor

from zoplan.costs.constraints import Constraint, behind_feasible
from zoplan.errors import check_choice, check_number
from zoplan.physics.mjcf import as_model
from zoplan.physics.trajectories import Trajectories

Cost = Callable[[Trajectories, dict[str, Any]], Mapping[str, Tensor | Constraint]]
Reward = Callable[[Trajectories, dict[str, Any]], Tensor]


class Task:
    """A MuJoCo model and a cost. `params`, `weights` and the model may change while it runs.

    Args:
        model: An `MjModel`, or the path of an MJCF file.
        cost: `cost(trajectories, params)` returns named terms, each [N, T] or [N]. A sample's
            cost is the weighted sum of all terms, each summed over time. A term in a
            `zoplan.costs.Constraint` is no part of that sum.
        params: Anything that the cost needs, such as a goal.
        weights: A factor for each term. A term without one has the weight 1.
        control_dt: Seconds between ticks. By default the model's time step.
        reward: `reward(trajectories, params)` gives [N, T]. It judges a run and plays no part in
            planning. Without it, a run's return is minus its cost.
        settings: Defaults for the arguments of `Planner`. Under the key "for_sampler" it may hold
            further ones by sampler name, and under "controller" those of `Controller`.
    """

    def __init__(
        self,
        model: mujoco.MjModel | str | os.PathLike[str],
        cost: Cost,
        params: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        control_dt: float | None = None,
        *,
        reward: Reward | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = as_model(model)
        if not callable(cost):
            raise TypeError(f"cost must be a function of (trajectories, params), not {cost!r}.")
        self.cost, self.reward = cost, reward
        self.params, self.weights = dict(params or {}), dict(weights or {})
        self.control_dt = self.model.opt.timestep if control_dt is None else control_dt
        check_number("control_dt", self.control_dt, 0)
        self.settings = dict(settings or {})


class Term(NamedTuple):
    """A term of the cost, summed over time [N]. Its weight is not applied yet.

    Of a constraint, only the parts above zero are summed.
    """

    total: Tensor
    weight: float
    is_constraint: bool = False


def cost_terms(task: Task, trajectories: Trajectories) -> dict[str, Term]:
    """The terms of the task's cost."""
    weights = dict(task.weights)  # another thread may change them meanwhile
    terms = task.cost(trajectories, dict(task.params))
    samples, steps = trajectories.shape
    shapes = f"[samples, steps] = [{samples}, {steps}] or [samples] = [{samples}]"
    if not isinstance(terms, (dict, Mapping)) or not terms:
        raise ValueError(
            f"The cost must return a dict of one or more named terms, each of shape {shapes},"
            f" not {'an empty one' if isinstance(terms, Mapping) else type(terms).__name__}."
        )
    for name, weight in weights.items():
        if name not in terms or not (isinstance(weight, float) and math.isfinite(weight)):
            check_choice("cost term in weights", name, terms)
            check_number(f"The weight of {name!r}", weight)
    summed = {}
    for name, given in terms.items():
        is_constraint = isinstance(given, Constraint)
        term = given.excess if isinstance(given, Constraint) else given
        if not isinstance(term, Tensor) or term.shape not in ((samples, steps), (samples,)):
            found = list(term.shape) if isinstance(term, Tensor) else type(term).__name__
            raise ValueError(f"Cost term {name!r} must be a tensor of shape {shapes}, not {found}.")
        weight = float(weights.get(name, 1.0))
        if is_constraint:
            check_number(f"The weight of the constraint {name!r}", weight, 0, ends="[)")
            term = term.clamp_min(0)
        total = term.sum(dim=1) if term.ndim == 2 else term
        total = total if total.is_floating_point() else total.float()
        # A term that is switched off must not count, even where it is NaN.
        summed[name] = Term(total if weight else torch.zeros_like(total), weight, is_constraint)
    return summed


def total_cost(terms: Mapping[str, Term], failed: Tensor) -> Tensor:
    """What the samples are ranked by, [N]: the weighted sum, where no constraint is violated.

    It is plus infinity for a diverged sample, and for a term that is not finite.
    """
    cost = _weighted_sum([term for term in terms.values() if not term.is_constraint], failed)
    if constraints := [term for term in terms.values() if term.is_constraint]:
        violations = _weighted_sum(constraints, failed)
        return behind_feasible(cost.masked_fill_(violations == math.inf, math.inf), violations)
    return cost


def _weighted_sum(terms: list[Term], failed: Tensor) -> Tensor:
    first, *others = terms or [Term(torch.zeros_like(failed, dtype=torch.float32), 1.0)]
    cost = first.total if first.weight == 1 else first.total * first.weight
    for term in others:
        cost = cost.add(term.total, alpha=term.weight)
    return cost.nan_to_num(math.inf, math.inf, math.inf).masked_fill_(failed, math.inf)
