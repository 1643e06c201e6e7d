"""Sums over the last axis of rollouts. They keep the samples innermost, which is much quicker."""

import torch
from torch import Tensor


def total(values: Tensor) -> Tensor:
    """Return the sum along the last axis of [N, T, k]."""
    if values.shape[-1] == 2:  # the commonest case, in half the time
        return torch.add(*values.unbind(-1))
    return values.permute(2, 1, 0).sum(0).t()


def length(vectors: Tensor) -> Tensor:
    """Return the lengths [N, T] of vectors [N, T, k]."""
    return total(vectors * vectors).sqrt_()
