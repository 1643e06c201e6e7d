"""Push a puck quickly up to a table's edge, when nobody knows how well it slides.

A puck that has too much speed cannot be called back. Try it with `zoplan run envs/ledge`.
"""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    puck = traj.joint("puck").qpos[..., 0]
    return {
        "miss": (puck - params["goal"]).abs(),
        "over the edge": (puck - params["goal"] - params["margin"] / 2).clamp_min(0),
        "effort": traj.ctrl[..., 0].square(),
    }


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    params={"goal": 1.0, "margin": 0.1},
    weights={"over the edge": 20.0, "effort": 1e-4},
    control_dt=0.04,
    settings={
        "sampler": "cem",
        "samples": 64,
        "horizon": 1.6,
        "knots": 8,
        "noise": 0.25,
        "vary": {"friction": (0.4, 1.6), "mass.puck": 0.3},
        "draws": 8,
        "risk": "cvar",
    },
)
