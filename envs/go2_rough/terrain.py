"""A height field of hills and bumps, and how high a point is above it."""

import mujoco
import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

HALF_SIDE = 4.0
MIDDLE = 3.0  # so the field reaches from x = -1 m to x = 7 m
CELLS = 80  # along each side
HILLS = 0.05  # the standard deviation of their heights
BUMPS = 0.006  # the standard deviation of the noise on top


def heights() -> np.ndarray:
    """Return the heights in metres, indexed by y and x. The ground is level at the start."""
    noise = np.random.default_rng(0).normal(size=(2, CELLS + 1, CELLS + 1))
    hills = gaussian_filter(noise[0], 6)
    x, y = np.meshgrid(*[np.linspace(-HALF_SIDE, HALF_SIDE, CELLS + 1)] * 2)
    fade = np.clip(np.hypot(x + MIDDLE, y) - 0.5, 0, 1)
    return fade * (HILLS * hills / hills.std() + BUMPS * noise[1])


HEIGHTS = heights()
SMOOTHED = torch.tensor(gaussian_filter(HEIGHTS, 1), dtype=torch.float32)


def with_hills(spec: mujoco.MjSpec) -> mujoco.MjSpec:
    """Add the field to a spec, as the geom "floor"."""
    size = (HALF_SIDE, HALF_SIDE, np.ptp(HEIGHTS), 0.1)
    spec.add_hfield(
        name="hills", nrow=CELLS + 1, ncol=CELLS + 1, size=size, userdata=HEIGHTS.ravel()
    )
    kind = mujoco.mjtGeom.mjGEOM_HFIELD
    pos = (MIDDLE, 0, HEIGHTS.min())
    spec.worldbody.add_geom(name="floor", type=kind, hfieldname="hills", pos=pos)
    return spec


def above_ground(pos: Tensor) -> Tensor:
    """Return the height of points [..., 3] over the nearest point of the smoothed field."""
    column, row = (
        ((along + HALF_SIDE) * (CELLS / 2 / HALF_SIDE)).nan_to_num().round().clamp(0, CELLS).long()
        for along in (pos[..., 0] - MIDDLE, pos[..., 1])
    )
    return pos[..., 2] - SMOOTHED.to(pos)[row, column]
