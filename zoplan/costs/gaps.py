"""Distances from the axes of P capsules to G shapes of one kind. None of them is overstated.

Each result is [G, P, 1, T, N], so that the samples stay innermost.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoplan.costs.shapes import Kind, Shapes

_POINTS = 5  # along a capsule, at which its distance to a box is measured
MOST_SHORTFALL = 1 + 1 / (_POINTS - 1)
"""By how many half-lengths a segment's gap can be less than that of its centre."""


class Segments(NamedTuple):
    """The `centre` and unit `axis` of P capsules, each [P, 3, T, N], and their `half` lengths."""

    centre: Tensor
    axis: Tensor
    half: Tensor


def gaps(own: Segments, kind: Kind, shapes: Shapes) -> Tensor:
    """Return the distance from each segment to the surface of each shape."""
    centre = shapes.centre[:, None]
    axes = shapes.axes[:, :, None].unbind(1)
    sizes = shapes.sizes[:, None]
    if kind == "plane":
        return _dot(own.centre - centre, axes[0]) - _dot(own.axis, axes[0]).abs_() * own.half
    if kind == "box":
        return _to_box(own, centre, axes, sizes)
    half, radius, _ = sizes.split(1, dim=-3)
    return _to_segment(own, Segments(centre, axes[0], half), kind == "sphere").sub_(radius)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=-3, keepdim=True)


def _within(values: Tensor, half: Tensor) -> Tensor:
    return values.clamp_min_(-half).clamp_max_(half)


def _to_segment(own: Segments, other: Segments, is_point: bool) -> Tensor:
    gap = other.centre - own.centre
    along = _dot(gap, own.axis)
    if not is_point:
        cosine = _dot(own.axis, other.axis)
        back = _dot(gap, other.axis)
        crossing = (along - cosine * back) / (1 - cosine * cosine).clamp_min_(1e-9)
        on_other = _within(_within(crossing, own.half) * cosine - back, other.half)
        gap.addcmul_(other.axis, on_other)
        along.addcmul_(cosine, on_other)
    gap = gap.addcmul_(own.axis, _within(along, own.half), value=-1)
    return _dot(gap, gap).sqrt_()


def _to_box(own: Segments, pos: Tensor, columns: tuple[Tensor, ...], size: Tensor) -> Tensor:
    """Bound the distance from below by a few of its tangents, since it is convex along the axis."""
    centre, axis = (
        torch.cat([_dot(v, column) for column in columns], dim=-3)
        for v in (own.centre - pos, own.axis)
    )
    reach = own.half / (_POINTS - 1)
    bounds = []
    for place in np.linspace(-1, 1, _POINTS).tolist():
        point = centre.addcmul(axis, own.half, value=place)
        outside = point - _within(point.clone(), size)
        gap = _dot(outside, outside).sqrt_()
        slope = _dot(outside, axis).div_(gap.clamp_min(1e-9))
        # From an end, only the way inwards counts.
        fall = slope.abs_() if abs(place) < 1 else slope.mul_(place).clamp_min_(0)
        depth = (point.abs_() - size).amax(dim=-3, keepdim=True).clamp_max_(0)
        bounds.append(gap.addcmul_(fall, reach, value=-1).add_(depth))
    return torch.stack(bounds).amin(dim=0)
