"""Bounds as a smooth change of coordinates.

Clipping makes a kink, and a flat region beyond it, where an adaptive search shrinks too early. This
transform mirrors the space at each bound and rounds the kink with a parabola, which turns an
optimum on a bound into an ordinary smooth one.
"""

import torch
from torch import Tensor

from zoplan.samplers.search import Search

_MARGIN = 0.1  # in sigmas


class BoundTransform:
    """Maps all of space into a search's bounds. Away from them it changes nothing."""

    def __init__(self, search: Search) -> None:
        self._low, self._high = search.bounds
        self._margin = (_MARGIN * search.sigma).minimum((self._high - self._low) / 2)
        self._is_needed = bool((self._low.isfinite() | self._high.isfinite()).any())

    def inside(self, points: Tensor) -> Tensor:
        """Return a new tensor of the points mapped into the bounds, [..., d]."""
        if not self._is_needed:
            return points.clone(memory_format=torch.contiguous_format)
        margin = self._margin
        low, high = self._low - margin, self._high + margin
        width = high - low
        wrapped = high - ((points - low) % (2 * width) - width).abs()
        mirrored = torch.where(points < low, 2 * low - points, 2 * high - points)
        mirrored = torch.where(width.isfinite(), wrapped, mirrored)
        x = torch.where((points < low) | (points > high), mirrored, points)
        x = torch.where(x < low + 2 * margin, self._low + (x - low).square() / (4 * margin), x)
        x = torch.where(x > high - 2 * margin, self._high - (high - x).square() / (4 * margin), x)
        return x.clamp(self._low, self._high).contiguous()

    def source(self, point: Tensor) -> Tensor:
        """Return a point that `inside` maps to `point`, or to the nearest one within the bounds."""
        low = self._low
        high = self._high
        margin = self._margin
        x = point.clamp(low, high)
        near_low = low - margin + 2 * (margin * (x - low)).sqrt()
        near_high = high + margin - 2 * (margin * (high - x)).sqrt()
        return torch.where(x < low + margin, near_low, torch.where(x > high - margin, near_high, x))
