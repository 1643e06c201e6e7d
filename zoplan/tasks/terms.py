"""The scoring of trajectories by a task's cost."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoplan.costs.constraints import Constraint, behind_feasible
from zoplan.costs.goals import judge, params_at
from zoplan.errors import check_choice, check_number
from zoplan.fusion.fuser import Fuser, Totals, in_torch
from zoplan.fusion.summands import Summand
from zoplan.physics.batch.trajectories import Trajectories, state_parts
from zoplan.tasks.promotion import promoting
from zoplan.tasks.task import Task, Terminal

TERMINAL = "terminal"
_SHAPES = "[samples, steps] = [{0}, {1}] or [samples] = [{0}]"


class Term(NamedTuple):
    """A term of the cost, summed over time [N]. Its weight is not applied yet.

    For a constraint, only the values above zero are summed.
    """

    total: Tensor
    weight: float
    is_constraint: bool = False


def cost_terms(task: Task, trajectories: Trajectories) -> dict[str, Term]:
    """Call the task's cost in torch, check what it returns, and sum each term over time."""
    return _terms(in_torch(functools.partial(_summands, task), trajectories))


def fused_terms(
    task: Task, trajectories: Trajectories, fuser: Fuser, may_compile: bool = True
) -> tuple[dict[str, Term], Tensor | None]:
    """Return the same from a kernel where that pays, and their `total_cost` if it gave that too."""
    totals = fuser.totals(functools.partial(_summands, task), trajectories, may_compile)
    return _terms(totals), totals.weighted


def _terms(totals: Totals) -> dict[str, Term]:
    named = zip(totals.terms.items(), totals.totals, strict=True)
    return {name: Term(total, each.weight, each.is_constraint) for (name, each), total in named}


def _summands(task: Task, trajectories: Trajectories) -> dict[str, Summand]:
    weights = dict(task.weights)  # another thread may change them meanwhile
    with promoting(trajectories):
        params = dict(task.params)
        terms = judge(task.cost, trajectories, params)
        if task.terminal is not None and isinstance(terms, Mapping):
            terms = _with_terminal(terms, task.terminal, trajectories, params)
    ends = endings(task, trajectories)
    counts = None if ends is None else counted_steps(ends)
    shapes = (trajectories.shape, trajectories.shape[:1])
    if not isinstance(terms, (dict, Mapping)) or not terms:
        raise ValueError(
            f"The cost must return a dict of one or more named terms, each of shape"
            f" {_SHAPES.format(*shapes[0])},"
            f" not {'an empty one' if isinstance(terms, Mapping) else type(terms).__name__}."
        )
    for name, weight in weights.items():
        if name not in terms or not (isinstance(weight, float) and math.isfinite(weight)):
            check_choice("cost term in weights", name, terms)
            check_number(f"The weight of {name!r}", weight)
    summands = {}
    for name, given in terms.items():
        is_constraint = isinstance(given, Constraint)
        term = from_numpy(given.excess if isinstance(given, Constraint) else given, trajectories)
        if not isinstance(term, Tensor) or term.shape not in shapes:
            found = list(term.shape) if isinstance(term, Tensor) else type(term).__name__
            found = f"an array of {term.dtype}" if isinstance(term, np.ndarray) else found
            expected = _SHAPES.format(*shapes[0])
            raise ValueError(
                f"Cost term {name!r} must be a tensor of shape {expected}, not {found}."
            )
        if counts is not None and term.ndim == 2:
            term = term.where(counts, 0)
        elif ends is not None and name == TERMINAL and task.terminal is not None:
            term = term.masked_fill(ends.any(dim=1), 0)
        weight = float(weights.get(name, 1.0))
        if is_constraint:
            check_number(f"The weight of the constraint {name!r}", weight, 0, ends="[)")
        summands[name] = Summand(term, weight, is_constraint)
    return summands


def task_rewards(task: Task, trajectories: Trajectories) -> Tensor:
    """Return the rewards [N, T] of a task that has a reward."""
    assert task.reward is not None
    with promoting(trajectories):
        rewards = from_numpy(judge(task.reward, trajectories, task.params), trajectories)
    if not isinstance(rewards, Tensor) or rewards.shape != trajectories.shape:
        raise ValueError(f"The reward must be a tensor of shape {list(trajectories.shape)}.")
    ends = endings(task, trajectories)
    return rewards if ends is None else rewards.where(counted_steps(ends), 0)


def endings(task: Task, trajectories: Trajectories) -> Tensor | None:
    """Return the mask [N, T] of the states that end an episode, or None if the task has none."""
    if task.terminate is None:
        return None
    with promoting(trajectories):
        ends = from_numpy(judge(task.terminate, trajectories, task.params), trajectories)
    if not isinstance(ends, Tensor) or ends.shape != trajectories.shape:
        found = list(ends.shape) if isinstance(ends, Tensor) else type(ends).__name__
        raise ValueError(
            f"terminate must give a tensor of shape {list(trajectories.shape)}, not {found}."
        )
    return ends.bool()


def counted_steps(ends: Tensor) -> Tensor:
    """Return the mask [N, T] of the steps up to and including each sample's first ending."""
    marks = ends.float()
    return marks.cumsum(dim=1) <= marks


def from_numpy(value: Any, trajectories: Trajectories) -> Any:
    """Convert a real array to a tensor on the trajectories' device. Return other values as is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        return value
    # The array is copied, since torch refuses reversed views, and the cost may reuse it.
    numbers = value.astype(np.float32 if value.dtype == np.float32 else np.float64)
    return torch.from_numpy(np.ma.filled(numbers, np.nan)).to(trajectories.failed.device)


def _with_terminal(
    terms: Mapping[str, Any], terminal: Terminal, trajectories: Trajectories, params: dict[str, Any]
) -> dict[str, Any]:
    if TERMINAL in terms:
        raise ValueError(f"A task with a terminal function may have no cost term {TERMINAL!r}.")
    last = torch.cat([part[:, -1] for part in state_parts(trajectories)], dim=-1)
    value = from_numpy(terminal(last, params_at(trajectories, params, -1)), trajectories)
    is_column = isinstance(value, Tensor) and value.shape == (len(last), 1)  # as networks give
    return {**terms, TERMINAL: value[:, 0] if is_column else value}


def total_cost(terms: Mapping[str, Term], failed: Tensor) -> Tensor:
    """Return the costs [N] by which the samples are ranked.

    A cost is the weighted sum of the terms, unless the sample violates a constraint. It is plus
    infinity if the sample diverged, or if a term is not finite.
    """
    cost = weighted_sum(terms, failed)
    if any(term.is_constraint for term in terms.values()):
        violations = weighted_sum(terms, failed, of_constraints=True)
        return behind_feasible(cost.masked_fill_(violations == math.inf, math.inf), violations)
    return cost


def weighted_sum(terms: Mapping[str, Term], failed: Tensor, of_constraints: bool = False) -> Tensor:
    """Return the sum [N]. It is plus infinity where it is not finite or the sample has `failed`."""
    chosen = [term for term in terms.values() if term.is_constraint == of_constraints]
    first, *others = chosen or [Term(torch.zeros_like(failed, dtype=torch.float32), 1.0)]
    cost = first.total if first.weight == 1 else first.total * first.weight
    for term in others:
        cost = cost.add(term.total, alpha=term.weight)
    return cost.nan_to_num(math.inf, math.inf, math.inf).masked_fill_(failed, math.inf)
