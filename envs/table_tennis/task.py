"""Return a ball to the last 10 cm of the table. The reward is Appendix E.2 of CAS-MORE's paper."""

from pathlib import Path
from typing import Any

import mujoco
import torch
from torch import Tensor

import zoplan

TOP = 0.77
HALF_LENGTH = 1.35
HALF_WIDTH = 0.7625
RADIUS = 0.025
GOAL = (-1.3, 0.0, TOP)
ZONE = -1.25


def scene() -> mujoco.MjModel:
    spec = mujoco.MjSpec.from_file(str(Path(__file__).with_name("model.xml")))
    bat = spec.body("wam hand").add_geom(name="bat", type=mujoco.mjtGeom.mjGEOM_CYLINDER, mass=0.15)
    bat.size = (0.075, 0.015, 0)
    bat.pos = (0, 0, 0.16)
    bat.quat = (1, 0, 1, 0)
    bat.contype = 0
    bat.conaffinity = 0
    bat.rgba = (0.8, 0.1, 0.1, 1)
    spec.add_key(qpos=[0, 0, 0, 1.5, 0, 0, 1.5, 0, 0, 0], qvel=[0] * 7 + [2.5, 2, 0.5])
    return spec.compile()


def rally(traj: zoplan.Trajectories) -> tuple[Tensor, Tensor, Tensor]:
    """Return whether the ball was hit, whether it then hit the table, and at which x, each [N]."""
    x, y, z = traj.body("ball").pos.unbind(-1)
    sideways = traj.qvel[..., 7:9]  # the bat is the first thing that can change this
    was_hit = (sideways - sideways[:, :1]).abs().sum(-1) > 0.05
    is_down = was_hit & (z < TOP + RADIUS) & (traj.qvel[..., 9] < 0)
    came_down, when = is_down.max(dim=1, keepdim=True)
    x, y, z = (values.gather(1, when) for values in (x, y, z))
    on_table = came_down & (x.abs() < HALF_LENGTH) & (y.abs() < HALF_WIDTH) & (z > TOP - RADIUS)
    return was_hit.any(dim=1), on_table[:, 0], x[:, 0]


def succeeded(traj: zoplan.Trajectories) -> Tensor:
    _, on_table, x = rally(traj)
    return on_table & (x < ZONE)


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    ball = traj.body("ball").pos
    was_hit, on_table, x = rally(traj)
    distances = (zoplan.costs.distance(ball, other) for other in (traj.geom("bat").pos, GOAL))
    near_bat, near_goal = (1 / (1 + distance.amin(dim=1)) for distance in distances)
    landed = torch.where(
        x < ZONE, 5 * near_bat + 10 * x.abs(), 2 * near_bat + 3 / (1 + (x - GOAL[0]).abs())
    )
    missed = torch.where(was_hit, 0.5 * near_bat + near_goal, 0.2 * near_bat)
    return {"task": -torch.where(on_table, landed, missed), "effort": zoplan.costs.effort(traj)}


stroke = zoplan.Movement(
    knots=2, duration=1.0, kp=(300, 500, 100, 150, 10, 10, 3), kd=(20, 25, 6, 6, 0.6, 0.6, 0.2)
)
task = zoplan.Task(
    scene(),
    cost,
    weights={"effort": 1e-3},
    settings={"episode": {"form": stroke, "duration": 2.0, "vary": {"qvel.ball x": (-0.01, 0.01)}}},
)
