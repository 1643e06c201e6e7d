"""What the host learns of a tick. From a GPU, all of it comes in one transfer at the end."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from zoplan.planning.scoring import Scores


class TickSummary(NamedTuple):
    """The chosen plan's cost, weighted terms and knots [K, nu], and how many samples failed."""

    cost: float
    terms: dict[str, float]
    knots: np.ndarray
    failed: int


def summarise_tick(
    costs: list[Tensor], last: Scores, row: int | Tensor, knots: Tensor
) -> TickSummary:
    """From the costs [N] of every iteration, and the row that was chosen in the last."""
    columns = [last.costs, *(term.total for term in last.terms.values())]
    if isinstance(row, int):
        values = [column.numpy().item(row) for column in columns]
        failed = sum(np.count_nonzero(each.numpy() == math.inf) for each in costs)
        flat: ArrayLike = knots.numpy()
    else:
        count = (torch.cat(costs) == math.inf).sum()[None]
        parts = [count, *(column.index_select(0, row) for column in columns), knots.reshape(-1)]
        failed, *numbers = torch.cat(parts).tolist()
        values, flat = numbers[: len(columns)], numbers[len(columns) :]
    terms = {
        name: t.weight * v for (name, t), v in zip(last.terms.items(), values[1:], strict=True)
    }
    return TickSummary(values[0], terms, np.array(flat, float).reshape(knots.shape), int(failed))
