"""The plain cost on which envs/go2, envs/go2_rough and envs/g1 walk. It holds no gait.

Its params are these:
    velocity: Forwards and to the left in m/s, and turning in rad/s.
    height: That of the trunk above the ground.
    lift: A foot that is lower than this pays for moving along the ground.
    period: The time scale of the joints' speeds. With a longer one, quick steps cost more.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import zoplan
from zoplan import costs

from .heading import TRUNK, update, yaw_of


def velocity_error(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    """Return the squared error [N, T] of the trunk's velocity, as the robot faces."""
    forward, left, _ = map(float, params["velocity"])
    x, y, _ = traj.body(TRUNK).linvel.unbind(-1)
    yaw = yaw_of(traj.body(TRUNK).quat)
    cos, sin = yaw.cos(), yaw.sin()
    return (cos * x + sin * y - forward).square() + (cos * y - sin * x - left).square()


def walking_terms(
    traj: zoplan.Trajectories,
    params: dict[str, Any],
    feet: tuple[str, ...],
    height: Callable[[Tensor], Tensor] = lambda pos: pos[..., 2],
) -> dict[str, Tensor]:
    """Return the terms. `feet` are sites, and `height` gives that of points above the ground."""
    heading = traj.memory or update(traj.initial, params, None)  # a Simulator keeps no memory
    trunk = traj.body(TRUNK)
    wanted_yaw = heading.at(traj.time[0].cpu().numpy(), float(params["velocity"][2]))
    foot_positions = torch.stack([traj.site(foot).pos for foot in feet])
    foot_speeds = torch.stack([traj.site(foot).linvel[..., :2] for foot in feet])
    lowness = (1 - height(foot_positions) / max(float(params["lift"]), 1e-3)).clamp_min(0)
    stance = traj.qpos.new_tensor(traj.model.key_qpos[0, 7:])
    return {
        "velocity": velocity_error(traj, params),
        "heading": 1 - (yaw_of(trunk.quat) - trunk.quat.new_tensor(wanted_yaw)).cos(),
        "height": (height(trunk.pos) - params["height"]).square(),
        "upright": costs.upright(trunk.quat),
        "posture": (traj.qpos[..., 7:] - stance).square().sum(dim=-1),
        "joint speed": (traj.qvel[..., 6:] * float(params["period"])).square().sum(dim=-1),
        "scuffing": (lowness[..., None] * foot_speeds).square().sum(dim=(0, -1)),
    }
