"""Jump high, and land upright on a box. The reward is Appendix E.4 of CAS-MORE's paper."""

from pathlib import Path
from typing import Any

import mujoco
import torch
from torch import Tensor

import zoplan

HALF_WIDTH = 0.26
FOOT_RADIUS = 0.06
HALF_FOOT = 0.195


def scene() -> mujoco.MjModel:
    spec = mujoco.MjSpec.from_file(str(Path(__file__).with_name("model.xml")))
    for geom in spec.body("torso").find_all("geom"):
        geom.contype = 3  # the floor and the box
    return spec.compile()


def on_box(traj: zoplan.Trajectories) -> Tensor:
    """Tell whether the foot's lower end is on top of the box, [N, T]."""
    foot = traj.geom("foot")
    x, _, z = (foot.pos - traj.body("box").pos).unbind(-1)
    lowest = z - HALF_FOOT * foot.mat[..., 2, 2].abs() - FOOT_RADIUS
    return (x.abs() < HALF_WIDTH) & (lowest.abs() < 0.02)


def succeeded(traj: zoplan.Trajectories) -> Tensor:
    return on_box(traj)[:, -1] & (traj.site("top").pos[:, -1, 2] > 1.6)


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    height = traj.site("top").pos[..., 2]
    standing = on_box(traj)
    highest = height.amax(dim=1)
    last = height[:, -1]
    distance = zoplan.costs.distance(traj.geom("foot").pos, traj.body("box").pos)
    is_high = highest >= 2
    fell = standing.any(dim=1) & (last < 0.9)
    jump = torch.where(is_high, torch.where(fell, 2 * highest, 10 + last), 5 * highest)
    return {
        "height": -jump,
        "distance": 5 * torch.where(is_high, distance[:, -1], 1.0),
        "least distance": 2 * distance.amin(dim=1),
        "healthy": -(last > 0.9).float(),
        "on the box": -5.0 * succeeded(traj),
        "speed on it": (10 * traj.joint("x").qvel[:, -1, 0].square()).clamp_max(1)
        * standing[:, -1],
        "effort": zoplan.costs.effort(traj),
    }


task = zoplan.Task(
    scene(),
    cost,
    weights={"effort": 1e-4},
    control_dt=0.008,
    settings={
        "episode": {
            "form": zoplan.Movement(knots=3, duration=1.0, kp=200, kd=20),
            "duration": 2.0,
            "vary": {"qpos.box x": (-0.02, 0.02), "qpos.box z": (-0.01, 0.01)},
        }
    },
)
