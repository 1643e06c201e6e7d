"""A humanoid that should get up, and then stand, walk at 1 m/s or run at 10 m/s."""

import functools
import math
from typing import Any

from torch import Tensor

from zoplan.costs import distance, effort
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import calmness, uprightness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_HEIGHT = 1.4
_SPEEDS = {"stand": 0.0, "walk": 1.0, "run": 10.0}
_SEARCH = {"sampler": "icem", "iterations": 2, "horizon": 0.4, "timestep": 0.0125}
_ELITES = {"elite_fraction": 0.033, "momentum": 0.38}


def _velocity(traj: Trajectories) -> Tensor:
    """Return the horizontal velocity of the centre of mass, [N, T, 2]."""
    return traj.sensor("torso_subtreelinvel")[..., :2]


def _reward(speed: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    height = traj.body("head").pos[..., 2]
    upright = uprightness(traj, "root")
    standing = tolerance(height, _HEIGHT, math.inf, margin=_HEIGHT / 4) * calmness(traj)
    standing *= tolerance(upright, 0.9, math.inf, margin=1.9, shape="linear", at_margin=0)
    if speed == 0:
        return standing * tolerance(_velocity(traj), margin=2).mean(dim=-1)
    pace = distance(_velocity(traj), 0.0)
    moving = tolerance(pace, speed, math.inf, margin=speed, shape="linear", at_margin=0)
    return standing * (5 * moving + 1) / 6


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    head = traj.body("head").pos[..., 2]
    velocity = _velocity(traj)
    feet = (traj.body("left_foot").com + traj.body("right_foot").com) / 2
    centre = traj.body("torso").subtree_com[..., :2] + params["lead"] * velocity
    # The humanoid should get up before it sets off.
    is_up = (5 * (traj.initial.body("head").pos[..., 2] - 1.0)).clamp(0, 1)
    pace = velocity.norm(dim=-1)
    forward = (traj.body("pelvis").mat[..., :2, 0] * velocity).sum(dim=-1) / (pace + 0.3)
    too_low = (params["height"] - head + 0.15 * feet[..., 2]).clamp(min=0)
    return {
        "height": too_low,
        "final height": too_low[:, -1],
        "balance": distance(centre, feet[..., :2]),
        "upright": 1 - uprightness(traj, "root"),
        "speed": (pace - params["speed"] * is_up).abs(),
        # The reward has no direction, and with so short a horizon it would pay to run backwards.
        "backwards": -forward * is_up,
        "spin": traj.joint("root").qvel[..., 3:].square().sum(dim=-1),
        "effort": effort(traj),
    }


def _running_cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    """The horizon is about one stride. The last state must be one from which it can run on."""
    terms = _cost(traj, params)
    finals = {f"final {name}": terms[name][:, -1] for name in ("balance", "upright", "spin")}
    return terms | finals | {"posture": traj.qpos[..., 7:].square().sum(dim=-1)}


def _running_task() -> Task:
    elites = {**_ELITES, "elite_fraction": 0.056}
    return Task(
        load_model("humanoid"),
        _running_cost,
        params={"height": 1.38, "lead": 0.0, "speed": 5.4},
        weights={
            "height": 0.18,
            "final height": 6.0,
            "balance": 0.019,
            "final balance": 0.026,
            "upright": 0.052,
            "final upright": 0.07,
            "spin": 0.0,
            "final spin": 0.0006,
            "speed": 0.147,
            "backwards": 0.022,
            "posture": 0.0005,
            "effort": 0.0035,
        },
        control_dt=0.025,
        reward=functools.partial(_reward, _SPEEDS["run"]),
        settings={
            **_SEARCH,
            "samples": 192,
            "curve": "zero",
            "knots": 7,
            "noise": [0.76] * 15 + [0.36] * 6,  # the last six move the arms
            "exploration": 0.96,
            "overdrive": 1.3,
            "options": {"cem": elites, "icem": {**elites, "colour": 2.2}},
        },
    )


def make_task(variant: str) -> Task:
    """Return the task "stand", "walk" or "run"."""
    if variant == "run":
        return _running_task()
    stands = variant == "stand"
    return Task(
        load_model("humanoid"),
        _cost,
        params={
            "height": 1.42,
            "lead": 0.2 if stands else -0.01,
            "speed": 0.0 if stands else 1.3,
        },
        weights={
            "height": 1.0,
            "final height": 6.0,
            "balance": 0.4 if stands else 0.2,
            "upright": 0.065,
            "speed": 0.05 if stands else 0.145,
            "backwards": 0.0,
            "spin": 0.0003,
            "effort": 0.005,
        },
        control_dt=0.025,
        reward=functools.partial(_reward, _SPEEDS[variant]),
        settings={
            **_SEARCH,
            "samples": 144 if stands else 160,
            "curve": "linear",
            "knots": 6,
            "noise": [0.5] * 15 + [0.2] * 6,  # the last six move the arms
            "exploration": 0.7,
            "overdrive": 1.2,
            "options": {"cem": _ELITES, "icem": {**_ELITES, "colour": 0.65}},
        },
    )
