"""A pole on a cart, which should stay upright near the middle of its rail."""

from typing import Any

from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import calmness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_CAS_MORE = {"mean_bound": 3.0, "covariance_bound": 0.02, "surrogate": "diagonal"}


def _dense_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    upright = (traj.qpos[..., 1].cos() + 1) / 2
    centred = (1 + tolerance(traj.qpos[..., 0], margin=2)) / 2
    slow = (1 + tolerance(traj.qvel[..., 1], margin=5)) / 2
    return upright * centred * calmness(traj) * slow


def _sparse_reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(traj.qpos[..., 0], -0.25, 0.25) * tolerance(traj.qpos[..., 1].cos(), 0.995, 1)


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {
        "upright": 1 - traj.qpos[..., 1].cos(),
        "centred": traj.qpos[..., 0].square(),
        "spin": traj.qvel[..., 1].square(),
        "effort": traj.ctrl[..., 0].square(),
    }


def _hurried_cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {**_cost(traj, params), "outside": 1 - _sparse_reward(traj, params)}


def make_task(variant: str) -> Task:
    """Return the task "balance" or "swingup", each also with "_sparse"."""
    # The sparse swing-up's reward only asks that the pole arrives soon.
    hurries = variant == "swingup_sparse"
    calm = {"centred": 0.2, "spin": 0.004, "effort": 0.04}
    hurry = {"centred": 0.1, "outside": 2.0, "spin": 0.0, "effort": 0.002}
    return Task(
        load_model("cartpole"),
        _hurried_cost if hurries else _cost,
        weights={"upright": 1.0, **(hurry if hurries else calm)},
        control_dt=0.01,
        reward=_sparse_reward if variant.endswith("sparse") else _dense_reward,
        settings={
            "sampler": "multiscale" if hurries else "cem",
            "samples": 208 if hurries else 512,
            "iterations": 2 if hurries else 1,
            "horizon": 1.4,
            "timestep": 0.03,
            "knots": 12,
            "noise": 2.0 if hurries else 0.8,
            "exploration": 0.2 if hurries else 0.05,
            "overdrive": 3.0 if hurries else 2.0,
            "options": {"cem": {"elite_fraction": 0.05}, "mppi": {"lam": 0.2}},
            "for_sampler": {
                "icem": {"exploration": 0.2, "options": {"icem": {"elite_fraction": 0.05}}},
                "cas-more": {
                    "knots": 18,
                    "noise": 0.5,
                    "options": {"cas-more": _CAS_MORE},
                },
            },
        },
    )
