"""The numbers that describe a tick's chosen plan. From a GPU, they come in one transfer."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoplan.planning.scoring import Scores


class TickSummary(NamedTuple):
    """The chosen plan's normalised `knots` [K, nu]. The other fields are as in `Plan`."""

    knots: np.ndarray
    cost: float
    terms: dict[str, float]
    feasible: bool
    failed: int


def summarise_tick(
    rounds: list[Scores], last: Scores, row: int | Tensor, knots: Tensor
) -> TickSummary:
    """Summarise the scores of every batch. The plan is the sample `row` of the batch `last`."""
    columns = [last.costs, *(term.total for term in last.terms.values())]
    if isinstance(row, int):
        values = [column.numpy().item(row) for column in columns]
        failed = sum([_failures(each.costs.numpy()) for each in rounds])
        best = knots.numpy().astype(float, "C")
    else:
        count = (torch.cat([each.costs for each in rounds]) == math.inf).sum()[None]
        parts = [count, *(column.index_select(0, row) for column in columns), knots.reshape(-1)]
        failed, *numbers = torch.cat(parts).tolist()
        values = numbers[: len(columns)]
        best = np.reshape(numbers[len(columns) :], knots.shape)
    cost, *totals = values
    terms = {name: t.weight * v for (name, t), v in zip(last.terms.items(), totals, strict=True)}
    is_violated = any(terms[name] for name, term in last.terms.items() if term.is_constraint)
    if is_violated and cost < math.inf:  # the sample was ranked by its violation instead
        cost = sum(terms[name] for name, term in last.terms.items() if not term.is_constraint)
    is_feasible = not is_violated and cost < math.inf
    return TickSummary(best, cost, terms, is_feasible, int(failed))


def _failures(costs: np.ndarray) -> int:
    """Count the infinite costs. Usually there is none, which is quicker to find out."""
    return int(np.count_nonzero(costs == math.inf)) if costs.item(costs.argmax()) == math.inf else 0
