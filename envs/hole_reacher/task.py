"""Reach down a narrow hole and touch nothing. The reward is Appendix E.1 of CAS-MORE's paper.

The parameter "dense" pays the reward at every step. `Objective(task, vary={})` fixes the depth.
"""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import zoplan

HOLE = 2.0
HALF_WIDTH = 0.1
DEPTH = 1.0


def course(traj: zoplan.Trajectories) -> tuple[Tensor, Tensor, Tensor]:
    """Return the tip's x and height, and whether the arm has collided by then, each [N, T]."""
    *angles, bottom = traj.qpos.unbind(-1)
    points = [(0.0, 0.0)]
    heading = 0.0
    hits = torch.stack(angles).abs().amax(dim=0) > math.pi
    for angle in angles:
        x0, y0 = points[-1]
        heading = heading + angle
        x = x0 + heading.cos()
        y = y0 + heading.sin()
        crossing = x0 + (x - x0) * y0 / (y0 - y)
        hits |= (y < 0) & (((x - HOLE).abs() > HALF_WIDTH) | (y < bottom - DEPTH))
        hits |= (y * y0 < 0) & ((crossing - HOLE).abs() > HALF_WIDTH)
        points.append((x, y))
    for i in range(3):
        for j in range(i + 2, 5):
            one = points[i : i + 2]
            other = points[j : j + 2]
            hits |= _straddles(one, other) & _straddles(other, one)
    return x, y, hits.cumsum(dim=1) > 0


def _straddles(link: list[Any], other: list[Any]) -> Tensor:
    """Tell whether the other link's ends lie on opposite sides of the link's line."""
    (x0, y0), (x1, y1) = link
    left, right = ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0) for x, y in other)
    return left * right < -1e-6  # a straight arm's links share one line


def succeeded(traj: zoplan.Trajectories) -> Tensor:
    _, y, collided = course(traj)
    return (y[:, -1] < 0) & ~collided[:, -1]


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    x, y, collided = course(traj)
    approach = (-torch.hypot(x - HOLE, y + 0.1)).exp()
    reward = torch.where(collided, 0.25 * approach, torch.where(y < 0, 1 - y, approach))
    is_running = torch.cat([torch.ones_like(collided[:, :1]), ~collided[:, :-1]], dim=1)
    is_last = torch.cat([collided[:, :-1], torch.ones_like(collided[:, :1])], dim=1)
    is_paid = is_running if params["dense"] else is_running & is_last
    return {"task": -reward * is_paid, "effort": zoplan.costs.effort(traj) * is_running}


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    params={"dense": False},
    weights={"effort": 5e-6},
    settings={
        "episode": {
            "form": zoplan.Movement(knots=3, duration=2.0, kp=100, kd=10),
            "vary": {"qpos.bottom": (-0.02, 0.02)},
        }
    },
)
