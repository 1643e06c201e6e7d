"""Gaussian noise for large batches, without drawing it anew."""

import math

import torch
from torch import Tensor

_LEAST_SIZE = 2**16
# Multiples of these irrational numbers never repeat a pair of fractional parts.
_OFFSET_STEP = (math.sqrt(5) - 1) / 2
_STRIDE_STEP = math.sqrt(2) - 1


class NoiseTable:
    """Standard normal numbers, from which batches of up to `entries` are cut.

    Drawing takes a processor ten times as long as reading. The idea is that of the shared noise
    table in OpenAI's evolution strategy.
    """

    def __init__(self, entries: int, seed: int, like: Tensor) -> None:
        # This stream must differ from the sampler's own, which has the plain seed.
        generator = torch.Generator(like.device).manual_seed(seed ^ 0x5BD1E995)
        self._length = max(_LEAST_SIZE, 2 * entries)
        self._values = like.new_empty(self._length).normal_(generator=generator)

    def window(self, size: int, count: int, turn: int) -> Tensor:
        """Return a view [size, count] of distinct entries.

        Each `turn` takes its rows from other stretches of the table.
        """
        stride = count + int(turn * _STRIDE_STEP % 1 * (self._length // size - count) / 2)
        slack = self._length - (size - 1) * stride - count
        offset = int(turn * _OFFSET_STEP % 1 * slack)
        return self._values.as_strided((size, count), (stride, 1), offset)
