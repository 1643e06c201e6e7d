"""Gaussian noise for large batches, without drawing it anew."""

import math

import torch
from torch import Tensor

_LEAST_SIZE = 2**16
# Multiples of these irrational numbers never repeat a pair of fractional parts.
_OFFSET_STEP, _STRIDE_STEP = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


def noise_table(generator: torch.Generator, size: int, count: int, like: Tensor) -> Tensor:
    """Standard normal numbers, from which `window` can cut batches [size, count]."""
    length = max(_LEAST_SIZE, 2 * size * count)
    return torch.randn(length, generator=generator, dtype=like.dtype, device=like.device)


def window(table: Tensor, size: int, count: int, turn: int) -> Tensor:
    """A view [size, count] of distinct entries, whose columns are new vectors on every `turn`.

    Drawing takes a processor ten times as long as reading. Each turn lines up other stretches of
    the table as rows, as in the shared noise table of Salimans et al., 2017.
    """
    stride = count + int(turn * _STRIDE_STEP % 1 * (len(table) // size - count) / 2)
    slack = len(table) - (size - 1) * stride - count
    return table.as_strided((size, count), (stride, 1), int(turn * _OFFSET_STEP % 1 * slack))
