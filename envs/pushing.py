"""A plain cost for a walking robot that is to push a box to a goal."""

import torch
from torch import Tensor

import zoplan
from zoplan.costs import distance, upright

# A policy walks. The planner only chooses its command, a few times per second of the horizon.
SETTINGS = {"samples": 32, "horizon": 1.5, "knots": 4}


def pushing_terms(
    traj: zoplan.Trajectories, robot: str, box: str, goal: Tensor, reach: float
) -> dict[str, Tensor]:
    """Return the terms. `reach` is the distance between the robot and a box that it touches."""
    trunk = traj.body(robot)
    place, box_place = trunk.pos[..., :2], traj.body(box).pos[..., :2]
    remaining = distance(box_place, goal)
    outwards = (box_place - goal) / (remaining[..., None] + 0.05)
    to_box = torch.nn.functional.normalize(box_place - place, dim=-1)
    return {
        "goal": 3 * remaining,
        "behind": distance(place, box_place + reach * outwards) * (5 * remaining).clamp(max=1),
        "facing": 0.3 * (1 - (trunk.mat[..., :2, 0] * to_box).sum(dim=-1)),
        "upright": 3 * upright(trunk.quat) + 3 * upright(traj.body(box).quat),
        "command": 0.05 * traj.action.square().sum(dim=-1),
    }
