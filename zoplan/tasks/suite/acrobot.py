"""A double pendulum, driven weakly at its elbow, whose tip should reach the top and stay there."""

import copy
import functools
import math
from typing import Any

import mujoco
import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from zoplan.costs import distance
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _distance(traj: Trajectories) -> Tensor:
    return distance(traj.site("tip").pos, traj.site("target").pos)


def _reward(margin: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    return tolerance(_distance(traj), 0, float(traj.model.site("target").size[0]), margin=margin)


def _energy_deficit(traj: Trajectories) -> Tensor:
    """Return how many joules [N] the last state has less than the upright pose at rest."""
    model = traj.model
    upper = model.body("upper_arm")
    lower = model.body("lower_arm")
    link = float(lower.pos[2])
    gravity = float(-model.opt.gravity[2])
    lower_moment = float(lower.mass[0] * lower.ipos[2])
    upper_moment = float(upper.mass[0] * upper.ipos[2] + lower.mass[0] * link)
    shoulder, elbow = traj.qpos[:, -1].unbind(-1)
    swing, bend = traj.qvel[:, -1].unbind(-1)
    # dof_M0 is the inertia about each joint with the arm straight.
    coupling = lower_moment * link * (elbow.cos() - 1)
    whole, outer = map(float, model.dof_M0)
    mixed = swing * bend * (outer + lower_moment * link + coupling)
    kinetic = swing**2 * (whole / 2 + coupling) + bend**2 * (outer / 2) + mixed
    drop = upper_moment * (1 - shoulder.cos()) + lower_moment * (1 - (shoulder + elbow).cos())
    return gravity * drop - kinetic


def _catching_effort(model: mujoco.MjModel) -> np.ndarray:
    """Return L [4, 4], where |x L|^2 is the least effort that balances a state x near the top."""
    model = copy.copy(model)
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER  # MuJoCo cannot differentiate RK4
    by_state = np.zeros((4, 4))
    by_ctrl = np.zeros((4, 1))
    mujoco.mjd_transitionFD(model, mujoco.MjData(model), 1e-6, True, by_state, by_ctrl, None, None)
    riccati = solve_discrete_are(by_state, by_ctrl, 1e-4 * np.eye(4), np.eye(1))
    return np.linalg.cholesky(riccati * model.opt.timestep)


def _cost(catching: np.ndarray, traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    angles = traj.qpos - math.tau * (traj.qpos / math.tau).round()
    state = torch.cat([angles, traj.qvel], dim=-1)
    effort = (state @ state.new_tensor(catching)).square().sum(dim=-1)
    # The linear model holds only near the top.
    effort = effort + 10 * angles.square().sum(dim=-1) ** 2
    return {
        "distance": _distance(traj),
        # From a low swing the top is beyond the horizon, so the energy shows the way.
        "energy": _energy_deficit(traj).abs(),
        # The motor is weak, so it can balance only a few of the states that pass the top.
        "catch": effort / (effort + 30),
    }


def make_task(variant: str) -> Task:
    """Return the task "swingup" or "swingup_sparse"."""
    model = load_model("acrobot")
    return Task(
        model,
        functools.partial(_cost, _catching_effort(model)),
        weights={"distance": 1.0, "energy": 5.0, "catch": 4.0},
        control_dt=0.01,
        reward=functools.partial(_reward, 0.0 if variant.endswith("sparse") else 1.0),
        settings={
            "sampler": "ps",
            "samples": 512,
            "iterations": 2,
            "horizon": 2.0,
            "timestep": 0.03,
            "knots": 12,
            "noise": 3.0,
            "exploration": 0.1,
            "overdrive": 3.0,
            "options": {"ps": {"exploration": 0.01}},
        },
    )
