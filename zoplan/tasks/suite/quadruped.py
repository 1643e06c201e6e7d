"""A four-legged robot that should right itself, and walk at 0.5 m/s or run at 5 m/s."""

import functools
import math
from typing import Any

import mujoco
from torch import Tensor

from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.measures import uprightness
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance

_SPEEDS = {"walk": 0.5, "run": 5.0}


def _clear_the_arena(spec: mujoco.MjSpec) -> None:
    walls = [geom for geom in spec.geoms if geom.name.startswith("wall_")]
    rays = [sensor for sensor in spec.sensors if sensor.name.startswith("rf_")]
    for element in (*walls, *rays, spec.geom("terrain"), spec.site("target"), spec.body("ball")):
        spec.delete(element)


def _speed(traj: Trajectories) -> Tensor:
    """Return the speed along the torso's own forward axis."""
    return traj.sensor("velocimeter")[..., 0]


def _reward(speed: float, traj: Trajectories, params: dict[str, Any]) -> Tensor:
    moving = tolerance(_speed(traj), speed, math.inf, margin=speed, shape="linear", at_margin=0.5)
    return moving * (1 + uprightness(traj, "root")) / 2


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    upright = uprightness(traj, "root")
    return {
        "upright": 1 - upright,
        "speed": (params["speed"] - _speed(traj) * upright.clamp(min=0)).abs(),
    }


def make_task(variant: str) -> Task:
    """Return the task "walk" or "run"."""
    walks = variant == "walk"
    return Task(
        load_model("quadruped", _clear_the_arena),
        _cost,
        params={"speed": 0.8 if walks else 6.0},
        weights={"upright": 1.0, "speed": 0.3 if walks else 0.2},
        control_dt=0.02,
        reward=functools.partial(_reward, _SPEEDS[variant]),
        settings={
            "samples": 56 if walks else 80,
            "iterations": 2 if walks else 3,
            "horizon": 0.4 if walks else 0.3,
            "exploration": 0.5 if walks else 0.8,
            "knots": 6,
            "noise": 1.5 if walks else 2.5,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.03, "momentum": 0.3}},
        },
    )
