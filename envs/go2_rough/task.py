"""The Go2 of envs/go2, which trots across a height field of hills and bumps.

Try it with `zoplan run envs/go2_rough`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import mujoco
import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import zoplan
from zoplan import costs

from ..go2.task import rhythm, robot_spec, velocity_errors
from ..go2.task import task as on_flat_ground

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


def scene() -> mujoco.MjModel:
    spec = robot_spec()
    size = (HALF_SIDE, HALF_SIDE, np.ptp(HEIGHTS), 0.1)
    spec.add_hfield(
        name="hills", nrow=CELLS + 1, ncol=CELLS + 1, size=size, userdata=HEIGHTS.ravel()
    )
    kind = mujoco.mjtGeom.mjGEOM_HFIELD
    pos = (MIDDLE, 0, HEIGHTS.min())
    spec.worldbody.add_geom(name="floor", type=kind, hfieldname="hills", pos=pos)
    return spec.compile()


def above_ground(pos: Tensor) -> Tensor:
    """Return the height of points [N, T, 3] over the nearest point of the smoothed field."""
    column, row = (
        ((along + HALF_SIDE) * (CELLS / 2 / HALF_SIDE)).nan_to_num().round().clamp(0, CELLS).long()
        for along in (pos[..., 0] - MIDDLE, pos[..., 1])
    )
    return pos[..., 2] - SMOOTHED.to(pos)[row, column]


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    base = traj.body("base")
    errors = velocity_errors(traj, params)
    return {
        "velocity": errors[0].square() + errors[1].square(),
        "progress": errors[0].cumsum(dim=1).mul(traj.dt).square(),
        "heading": base.mat[..., 1, 0].square(),
        "aside": base.pos[..., 1].square(),
        "height": (above_ground(base.pos) - params["height"]).square(),
        "upright": costs.upright(base.quat),
        "rhythm": rhythm(traj, params),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    ahead, aside = velocity_errors(traj, params)
    is_up = above_ground(traj.body("base").pos) > 0.2
    return torch.exp(-(ahead.square() + aside.square()) / 0.25**2) * is_up


task = zoplan.Task(
    scene(),
    cost,
    params=on_flat_ground.params | {"lift": 0.09},
    weights={
        "velocity": 2.0,
        "progress": 800.0,
        "heading": 30.0,
        "aside": 10.0,
        "height": 200.0,
        "upright": 60.0,
        "rhythm": 8.0,
    },
    control_dt=0.02,
    reward=reward,
    settings=on_flat_ground.settings | {"samples": 64},
)
