"""From a candidate's costs on several draws to the one that it is ranked by."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from zoplan.tasks.terms import Term, weighted_sum

RISKS = ("mean", "worst", "cvar")


def rank_weights(risk: str, tail: float, draws: int, device: str | torch.device) -> Tensor:
    """Return the weight of each of a candidate's outcomes, worst first, [D]."""
    counted = {"mean": draws, "worst": 1, "cvar": tail * draws}[risk]
    return (counted - torch.arange(draws, device=device)).clamp(0, 1) / counted


def combined(
    terms: Mapping[str, Term], failed: Tensor, weights: Tensor
) -> tuple[dict[str, Term], Tensor]:
    """Return the terms and failures [C] of candidates, from those of their rollouts [C * D].

    Whatever the risk, one draw is enough to fail a candidate, or to violate a constraint.
    """
    draws = len(weights)
    costs = weighted_sum(terms, failed)
    worst_first, order = costs.view(-1, draws).sort(dim=1, descending=True)
    shares = torch.empty_like(order, dtype=weights.dtype).scatter_(
        1, order, weights.expand_as(order)
    )

    def over_draws(term: Term) -> Term:
        values = term.total.reshape(-1, draws)
        return term._replace(
            total=values.mean(1) if term.is_constraint else (values * shares).sum(1)
        )

    return {name: over_draws(term) for name, term in terms.items()}, worst_first[:, 0] == math.inf
