"""A planar cheetah that should run at 10 m/s."""

import math
from typing import Any

from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_SPEED = 10.0
_CAS_MORE = {"mean_bound": 16.0, "elite_fraction": 0.01}


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    speed = traj.sensor("torso_subtreelinvel")[..., 0]
    return tolerance(speed, _SPEED, math.inf, margin=_SPEED, shape="linear", at_margin=0)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    pitch = traj.joint("rooty").qpos[..., 0]
    speed = traj.sensor("torso_subtreelinvel")[..., 0]
    return {
        "speed": -speed.clamp(max=params["speed"]),
        # A somersault is fast for one horizon, and then the cheetah lies on its back.
        "pitch": (pitch.abs() - params["free_pitch"]).clamp(min=0) ** 2,
    }


def make_task(variant: str) -> Task:
    """Return the task "run"."""
    return Task(
        load_model("cheetah"),
        _cost,
        params={"speed": 11.0, "free_pitch": 0.4},
        weights={"speed": 1.0, "pitch": 5.0},
        control_dt=0.01,
        reward=_reward,
        settings={
            "samples": 1024,
            "horizon": 0.4,
            "knots": 10,
            "noise": 3.2,
            "overdrive": 4.0,
            "options": {"cem": {"elite_fraction": 0.005, "momentum": 0.3}},
            "for_sampler": {
                "mppi": {"samples": 640},
                "sv-cma-es": {
                    "samples": 320,
                    "options": {"sv-cma-es": {"diagonal": True, "active": False}},
                },
                "cas-more": {
                    "samples": 512,
                    "knots": 11,
                    "options": {"cas-more": _CAS_MORE},
                },
            },
        },
    )
