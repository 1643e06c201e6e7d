"""Sums over the last axis of rollouts. They keep the samples innermost, which is much quicker."""

from torch import Tensor


def total(values: Tensor) -> Tensor:
    """Return the sum along the last axis of [N, T, k]."""
    return values.permute(2, 1, 0).sum(dim=0).T


def length(vectors: Tensor) -> Tensor:
    """Return the lengths [N, T] of vectors [N, T, k]."""
    return total(vectors * vectors).sqrt_()
