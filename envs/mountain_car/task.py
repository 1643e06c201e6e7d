"""Rock a weak car up to a flag. Only arriving pays, so standing still is a wide local optimum."""

import math
from pathlib import Path
from typing import Any

from torch import Tensor

import zoplan


def angle(x: float) -> float:
    """Return the model's coordinate for a position on the classic track."""
    return 3 * x + math.pi / 2


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    is_there = traj.qpos[..., 0] >= angle(0.45)
    is_driving = is_there.cumsum(dim=1) == is_there  # up to and including the step that arrives
    return {"flag": -is_there.any(dim=1).float(), "effort": zoplan.costs.effort(traj) * is_driving}


task = zoplan.Task(
    Path(__file__).with_name("model.xml"),
    cost,
    weights={"flag": 100.0, "effort": 0.1},
    settings={
        "horizon": 8.0,
        "episode": {
            "form": zoplan.Policy(hidden=(16, 16), activation="relu", normalise=False),
            "duration": 25.0,
            "vary": {"qpos": (angle(-0.6), angle(-0.4))},
        },
    },
)
