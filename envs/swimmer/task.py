"""Swim forwards through a dense fluid with three links and a linear policy."""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {"speed": -traj.qvel[..., 0], "effort": zoplan.costs.effort(traj)}


seen = [f"joint.{name}.qpos" for name in ("heading", "front", "back")] + ["qvel"]
task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    weights={"effort": 1e-4},
    control_dt=0.04,
    settings={
        "horizon": 3.0,
        "episode": {
            "form": zoplan.Policy(observe=seen),
            "duration": 40.0,
            "vary": {"qpos": (-0.1, 0.1), "qvel": (-0.1, 0.1)},
        },
    },
)
