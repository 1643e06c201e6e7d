"""A task, and the scoring of trajectories by its cost."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mujoco
import torch
from torch import Tensor

from zoplan.costs.constraints import Constraint, behind_feasible
from zoplan.errors import check_choice, check_number
from zoplan.physics.dynamics import Dynamics, carrier
from zoplan.physics.mjcf import as_model
from zoplan.physics.trajectories import Trajectories, state_parts

TERMINAL = "terminal"
Cost = Callable[[Trajectories, dict[str, Any]], Mapping[str, Tensor | Constraint]]
Terminal = Callable[[Tensor, dict[str, Any]], Tensor]
Reward = Callable[[Trajectories, dict[str, Any]], Tensor]


class Task:
    """A model and a cost. `params`, `weights` and the model may change while it runs.

    Args:
        model: An `MjModel`, the path of an MJCF file, or `Dynamics`.
        cost: `cost(trajectories, params)` returns named terms, each [N, T] or [N]. A sample's
            cost is the weighted sum of all terms, each summed over time. A term in a
            `zoplan.costs.Constraint` is no part of that sum.
        params: Anything that the cost needs, such as a goal.
        weights: A factor for each term. A term without one has the weight 1.
        control_dt: Seconds between ticks. By default the model's time step.
        reward: `reward(trajectories, params)` gives [N, T]. It judges a run and plays no part in
            planning. Without it, a run's return is minus its cost.
        terminal: `terminal(state, params)` gives the cost to go [N] from the last states [N, nx].
            It becomes the term "terminal".
        settings: Defaults for the arguments of `Planner`. Under the key "for_sampler" it may hold
            further ones by sampler name, under "controller" those of `Controller`, and under
            "episode" those of `Objective`.
    """

    def __init__(
        self,
        model: mujoco.MjModel | str | os.PathLike[str] | Dynamics,
        cost: Cost,
        params: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        control_dt: float | None = None,
        *,
        reward: Reward | None = None,
        terminal: Terminal | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.dynamics = model if isinstance(model, Dynamics) else None
        self.model = carrier(model) if isinstance(model, Dynamics) else as_model(model)
        if terminal is not None and not callable(terminal):
            raise TypeError(f"terminal must be a function of (state, params), not {terminal!r}.")
        if not callable(cost):
            raise TypeError(f"cost must be a function of (trajectories, params), not {cost!r}.")
        self.cost, self.reward, self.terminal = cost, reward, terminal
        self.params, self.weights = dict(params or {}), dict(weights or {})
        self.control_dt = self.model.opt.timestep if control_dt is None else control_dt
        check_number("control_dt", self.control_dt, 0)
        self.settings = dict(settings or {})


def check_task(task: object) -> None:
    """Refuse anything else."""
    if not isinstance(task, Task):
        raise TypeError(f"task must be a zoplan.Task, such as load_task() gives, not {task!r}.")


def for_planning(task: Task) -> Task:
    """A shallow copy without the controller's settings, whose robot cannot be pickled."""
    task = copy.copy(task)
    task.settings = {name: value for name, value in task.settings.items() if name != "controller"}
    return task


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
    terms = task.cost(trajectories, params := dict(task.params))
    if task.terminal is not None and isinstance(terms, Mapping):
        terms = _with_terminal(terms, task.terminal, trajectories, params)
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


def _with_terminal(
    terms: Mapping[str, Any], terminal: Terminal, trajectories: Trajectories, params: dict[str, Any]
) -> dict[str, Any]:
    if TERMINAL in terms:
        raise ValueError(f"A task with a terminal function may have no cost term {TERMINAL!r}.")
    last = torch.cat([part[:, -1] for part in state_parts(trajectories)], dim=-1)
    value = terminal(last, params)
    is_column = isinstance(value, Tensor) and value.shape == (len(last), 1)  # as networks give
    return {**terms, TERMINAL: value[:, 0] if is_column else value}


def total_cost(terms: Mapping[str, Term], failed: Tensor) -> Tensor:
    """What the samples are ranked by, [N]: the weighted sum, where no constraint is violated.

    It is plus infinity for a diverged sample, and for a term that is not finite.
    """
    cost = weighted_sum([term for term in terms.values() if not term.is_constraint], failed)
    if constraints := [term for term in terms.values() if term.is_constraint]:
        violations = weighted_sum(constraints, failed)
        return behind_feasible(cost.masked_fill_(violations == math.inf, math.inf), violations)
    return cost


def weighted_sum(terms: list[Term], failed: Tensor) -> Tensor:
    """[N], and plus infinity where it is not finite or the sample has `failed`."""
    first, *others = terms or [Term(torch.zeros_like(failed, dtype=torch.float32), 1.0)]
    cost = first.total if first.weight == 1 else first.total * first.weight
    for term in others:
        cost = cost.add(term.total, alpha=term.weight)
    return cost.nan_to_num(math.inf, math.inf, math.inf).masked_fill_(failed, math.inf)
