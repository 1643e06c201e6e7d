"""Reach a goal when the straight way leads into a pocket."""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    distance = zoplan.costs.distance(traj.body("robot").pos, traj.site("goal").pos)
    return {"distance": distance, "arrival": distance[:, -1], "effort": zoplan.costs.effort(traj)}


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    weights={"arrival": 50.0, "effort": 0.01},
    control_dt=0.1,
    settings={
        "sampler": "sv-cma-es",
        "samples": 128,
        "iterations": 3,
        "horizon": 5.0,
        "knots": 6,
        "noise": 0.5,
        "options": {"sv-cma-es": {"particles": 8, "repulsion": 30.0}, "mppi": {"exploration": 1.0}},
    },
)
