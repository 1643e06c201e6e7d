"""Bounce a ball off a table into a cup. The reward is Appendix E.3 of CAS-MORE's paper."""

from pathlib import Path
from typing import Any

import mujoco
import torch
from torch import Tensor

import zoplan

# The middle of the cup's mouth. A point further down would lead a search into its outer wall.
CUP = (0.0, -1.7, 0.96)
CUP_RADIUS = 0.05
TABLE = 0.83
RELEASE = 0.875


def scene() -> mujoco.MjModel:
    """Return the model, which starts with the ball in the hand."""
    spec = mujoco.MjSpec.from_file(str(Path(__file__).with_name("model.xml")))
    data = mujoco.MjData(spec.compile())
    data.qpos[:7] = 0, 1.35, 0, 1.18, 0, -0.786, -1.59
    mujoco.mj_kinematics(data.model, data)
    spec.add_key(qpos=[*data.qpos[:7], *data.site("wam palm").xpos])
    return spec.compile()


def throw(traj: zoplan.Trajectories) -> tuple[Tensor, Tensor]:
    """Return whether the ball hit the table first, and whether it ended in the cup, each [N]."""
    ball = traj.qpos[..., 7:]
    speed = traj.qvel[..., 7:]
    gravity = speed.new_tensor(traj.model.opt.gravity * traj.dt)
    is_pushed = (speed.diff(dim=1) - gravity).abs().sum(-1) > 1e-3
    touched, when = (is_pushed & (traj.time[:, :-1] > RELEASE + traj.dt / 2)).max(dim=1)
    first = ball[torch.arange(len(ball)), when]
    last = ball[:, -1]
    cup = ball.new_tensor(CUP)
    beside_cup = (first - cup)[:, :2].norm(dim=1) > CUP_RADIUS + 0.04
    on_table = touched & beside_cup & ((first[:, 2] - TABLE).abs() < 0.025)
    in_cup = ((last - cup)[:, :2].norm(dim=1) < CUP_RADIUS) & (last[:, 2] < CUP[2])
    return on_table, in_cup & (last[:, 2] > TABLE)


def succeeded(traj: zoplan.Trajectories) -> Tensor:
    on_table, in_cup = throw(traj)
    return on_table & in_cup


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    ball = traj.qpos[..., 7:]
    on_table, in_cup = throw(traj)
    nearness = 1 / (1 + zoplan.costs.distance(ball, CUP))
    nearest = nearness.amax(dim=1)
    last = nearness[:, -1]
    missed = torch.where(on_table, nearest + 0.5 * last, 0.2 * nearest + 0.1 * last)
    reward = torch.where(in_cup, nearest + 2 * last + 1 + 2 * on_table, missed)
    return {"task": -reward, "effort": zoplan.costs.effort(traj)}


swing = zoplan.Movement(
    knots=2, duration=1.0, kp=(300, 500, 100, 150, 10, 10, 3), kd=(20, 25, 6, 6, 0.6, 0.6, 0.2)
)
slip = {f"qvel.ball {axis}": 0.02 for axis in "xyz"}
task = zoplan.Task(
    scene(),
    cost,
    weights={"effort": 0.1 / 600},  # the paper's factor, on the mean over the episode's steps
    settings={
        "episode": {
            "form": swing,
            "duration": 3.0,
            "events": [{"time": RELEASE, "release": "grip", "vary": slip}],
        }
    },
)
