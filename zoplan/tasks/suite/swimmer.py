"""A planar chain of six or fifteen links, whose nose should reach a target."""

import functools
from typing import Any

import mujoco
from torch import Tensor

from zoplan.costs import distance
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.suite.common.models import load_model
from zoplan.tasks.task import Task
from zoplan.tasks.tolerance import tolerance


def _add_segments(links: int, spec: mujoco.MjSpec) -> None:
    body = spec.body("head")
    limit = 360 / links
    for i in range(links - 1):
        body = body.add_body(name=f"segment_{i}", pos=[0, 0.1, 0])
        for kind in ("visual", "inertial"):
            body.add_geom(spec.find_default(kind), name=f"{kind}_{i}")
        site = body.add_site(spec.find_default("swimmer"), name=f"site_{i}")
        joint = body.add_joint(spec.find_default("swimmer"), name=f"joint_{i}")
        joint.range = [-limit, limit]
        spec.add_actuator(name=f"motor_{i}", trntype=mujoco.mjtTrn.mjTRN_JOINT, target=joint.name)
        for kind in ("velocimeter", "gyro"):
            sensor = spec.add_sensor(name=f"{kind}_{i}", objname=site.name)
            sensor.type = getattr(mujoco.mjtSensor, f"mjSENS_{kind.upper()}")
            sensor.objtype = mujoco.mjtObj.mjOBJ_SITE


def _to_target(traj: Trajectories, points: Tensor) -> Tensor:
    return distance(points[..., :2], traj.geom("target").pos[..., :2])


def _miss(traj: Trajectories) -> Tensor:
    return _to_target(traj, traj.geom("nose").pos)


def _reward(traj: Trajectories, params: dict[str, Any]) -> Tensor:
    radius = float(traj.model.geom("target").size[0])
    return tolerance(_miss(traj), 0, radius, margin=5 * radius, shape="long_tail")


def _cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    is_far = _miss(traj.initial) > params["near"]
    return {
        "distance": _miss(traj),
        # Without this term the swimmer would only stretch its nose out, and not swim.
        "body": _to_target(traj, traj.body("head").subtree_com) * is_far,
    }


def make_task(variant: str) -> Task:
    """Return the task "swimmer6" or "swimmer15"."""
    links = int(variant.removeprefix("swimmer"))
    return Task(
        load_model("swimmer", functools.partial(_add_segments, links)),
        _cost,
        params={"near": 0.3},
        weights={"distance": 1.0, "body": 3.0},
        control_dt=0.03,
        reward=_reward,
        settings={
            "samples": 256,
            "horizon": 1.5,
            "timestep": 0.015,
            "knots": 8,
            "noise": 2.0,
            "overdrive": 3.0,
            "options": {"cem": {"elite_fraction": 0.03, "momentum": 0.3}},
        },
    )
