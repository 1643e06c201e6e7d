"""A double pendulum, driven weakly at its elbow, whose tip should reach the top and stay there."""

import functools
from typing import Any

from torch import Tensor

from zoplan.costs.vectors import length
from zoplan.physics.trajectories import Trajectories
from zoplan.tasks.suite.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _distance(traj: Trajectories) -> Tensor:
    return length(traj.site("target").pos - traj.site("tip").pos)


def _reward(margin: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_distance(traj), 0, float(traj.model.site("target").size[0]), margin=margin)


def _lacking_energy(traj: Trajectories) -> Tensor:
    """How much less energy the last state has than standing upright, in joules, [N]."""
    model = traj.model
    upper, lower = model.body("upper_arm"), model.body("lower_arm")
    link, gravity = float(lower.pos[2]), float(-model.opt.gravity[2])
    lower_moment = float(lower.mass[0] * lower.ipos[2])
    upper_moment = float(upper.mass[0] * upper.ipos[2] + lower.mass[0] * link)
    (shoulder, elbow), (swing, bend) = traj.qpos[:, -1].T, traj.qvel[:, -1].T
    # dof_M0 is the inertia about each joint with the arm straight.
    coupling = lower_moment * link * (elbow.cos() - 1)
    whole, outer = map(float, model.dof_M0)
    kinetic = swing.square() * (whole / 2 + coupling) + bend.square() * (outer / 2)
    kinetic += swing * bend * (outer + lower_moment * link + coupling)
    drop = upper_moment * (1 - shoulder.cos()) + lower_moment * (1 - (shoulder + elbow).cos())
    return gravity * drop - kinetic


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    return {
        "distance": _distance(traj),
        # From a low swing, no horizon that fits a tick reaches the top.
        "energy": _lacking_energy(traj).abs_(),
    }


def make_task(variant: str) -> Task:
    """The task "swingup" or "swingup_sparse"."""
    return Task(
        load_model("acrobot"),
        _cost,
        weights={"distance": 1.0, "energy": 5.0},
        control_dt=0.01,
        reward=functools.partial(_reward, 0.0 if variant.endswith("sparse") else 1.0),
        settings={
            "sampler": "ps",
            "samples": 768,
            "horizon": 2.0,
            "timestep": 0.03,
            "knots": 12,
            "noise": 3.0,
            "exploration": 0.1,
            "overdrive": 3.0,
            "options": {"ps": {"exploration": 0.01}},
        },
    )
