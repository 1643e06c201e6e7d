"""Balance two poles on a cart with a linear policy. The rewards end once the tip sinks."""

from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    x, _, height = traj.site("tip").pos.unbind(-1)
    spin = 1e-3 * traj.qvel[..., 1].square() + 5e-3 * traj.qvel[..., 2].square()
    reward = 10 - 0.01 * x.square() - (height - 2).square() - spin
    return {"balance": -reward * ((height <= 1).cumsum(dim=1) == 0)}


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    control_dt=0.05,
    settings={
        "episode": {
            "form": zoplan.Policy(normalise=False),  # fallen poles would skew the statistics
            "duration": 50.0,
            "vary": {"qpos": (-0.1, 0.1), "qvel": 0.1},
        }
    },
)
