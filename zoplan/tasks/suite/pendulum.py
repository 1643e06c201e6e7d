"""A pendulum too weak to lift itself, which should swing up and stay there."""

import math
from typing import Any

from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_UPRIGHT = math.cos(math.radians(8))


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(traj.qpos[..., 0].cos(), _UPRIGHT, 1)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    model = traj.model
    angle = traj.qpos[..., 0]
    spin = traj.qvel[..., 0]
    pole = model.body("pole")
    weight_moment = float(-model.opt.gravity[2] * pole.mass[0] * pole.ipos[2])
    # The energy that is missing to reach the top, in units of the weight's moment.
    deficit = 1 - angle.cos() - spin.square() * float(0.5 * model.dof_M0[0] / weight_moment)
    return {
        "angle": (0.5 * angle).sin().abs(),
        "energy": deficit.abs(),
        "effort": traj.ctrl[..., 0].square(),
    }


def make_task(variant: str) -> Task:
    """Return the task "swingup"."""
    return Task(
        load_model("pendulum"),
        _cost,
        weights={"angle": 1.0, "energy": 1.0, "effort": 0.001},
        control_dt=0.02,
        reward=_reward,
        settings={
            "samples": 1024,
            "horizon": 2.5,
            "knots": 16,
            "noise": 0.8,
            "options": {"cem": {"elite_fraction": 0.05}},
        },
    )
