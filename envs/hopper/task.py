"""Hop forwards with a policy. The rewards end once the torso sinks or tilts."""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    has_fallen = (traj.qpos[..., 1] < -0.5) | (traj.qpos[..., 2].abs() > 0.2)
    is_alive = (has_fallen.cumsum(dim=1) == 0).float()
    return {
        "alive": -is_alive,
        "speed": -traj.qvel[..., 0] * is_alive,
        "effort": zoplan.costs.effort(traj) * is_alive,
    }


seen = [f"joint.{name}.qpos" for name in ("z", "pitch", "hip", "knee", "ankle")] + ["qvel"]
task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    weights={"effort": 1e-3},
    control_dt=0.008,
    settings={
        "episode": {
            "form": zoplan.Policy(observe=seen, hidden=(16, 16), activation="relu"),
            "duration": 8.0,
            "vary": {"qpos": (-0.005, 0.005), "qvel": (-0.005, 0.005)},
        }
    },
)
