"""A Panda that picks up a cube, puts it down on a goal and lets go, planning with all its contacts.

The scene is that of envs/panda_lift, with its servos, armature and gravity compensation. The
setpoints reach further, and a mocap body that touches nothing marks the goal.
Try it with `zoplan run envs/panda_place`. It needs `pip install ".[examples]"`.
"""

from typing import Any

import mujoco
from torch import Tensor

import zoplan
from zoplan import costs

from ..panda_lift.task import HALF_BOX, HOME, OPEN, scene_spec

REACH = (1.0, 1.0, 1.0, 0.8, 1.0, 1.0, 1.6)  # how far a joint's setpoint may be from home
CARRY = 0.07  # the height of the cube on its way
RETREAT = 0.1  # the height of the hand above the cube at the end
LOWEST = 0.017  # the hand's least height. Fingertips that press on the table stick to it.
TOLERANCE = 0.02


def scene() -> mujoco.MjModel:
    spec = scene_spec()
    for motor, middle, reach in zip(spec.actuators, HOME, REACH, strict=False):
        motor.ctrlrange = (middle - reach, middle + reach)
    goal = spec.worldbody.add_body(name="goal", mocap=True, pos=(0.45, -0.18, 0))
    disc = mujoco.mjtGeom.mjGEOM_CYLINDER
    goal.add_geom(
        type=disc, size=(0.04, 0.0005, 0), rgba=(0, 0.7, 0.3, 1), contype=0, conaffinity=0
    )
    return spec.compile()


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """Return 0 up to `start`, 1 from `end` on, and a straight line between them."""
    return ((values - start) / (end - start)).clamp(0, 1)


def miss(traj: zoplan.Trajectories) -> Tensor:
    """Return the distance [N, T] from the cube to the goal, along the table."""
    return costs.distance(traj.body("box").pos[..., :2], traj.body("goal").pos[..., :2])


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    hand = traj.body("panda_hand_tcp")
    box = traj.body("box")
    to_go = miss(traj)
    offset = hand.pos - box.pos
    height = box.pos[..., 2] - HALF_BOX
    aside = costs.distance(offset[..., :2], 0.0)
    # The fingers may take either pair of the cube's upright faces.
    skew = (hand.mat[..., :1] * box.mat).sum(dim=-2).abs().amax(dim=-1).clamp_max(1).acos()
    hover = (2 * aside + 0.1 * skew - 0.03).clamp(0, 0.07)  # the hand comes from above
    placed = 1 - ramp(to_go + 3 * height, 0.012, TOLERANCE)
    approach = aside + 0.7 * (offset[..., 2] - hover).abs()
    retreat = 0.3 * (offset[..., 2] - RETREAT).abs()
    opening = OPEN * ramp(costs.distance(offset, 0.0), 0.012, 0.032).maximum(placed)
    arc = (to_go - 0.01).clamp(0, CARRY)
    return {
        "reach": approach.lerp(retreat, placed),
        "fingertips": (LOWEST - hand.pos[..., 2]).clamp_min(0),
        "gripper": (traj.ctrl[..., 7] - opening).abs(),
        "pointing down": hand.mat[..., :2, 2].square().sum(dim=-1),
        "square to the cube": skew,
        "carry": to_go + (height - arc).abs() - 0.1 * placed,
        "sliding": costs.distance(box.linvel[..., :2], 0.0) * (1 - ramp(height, 0, 0.015)),
        "speed": traj.qvel[..., :7].square().sum(dim=-1),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    """Return 1 where the cube is on the goal and the hand has left it."""
    box = traj.body("box").pos
    is_left = costs.distance(traj.body("panda_hand_tcp").pos, box) > RETREAT / 2
    return ((miss(traj) < TOLERANCE) & (box[..., 2] < HALF_BOX + 0.001) & is_left).float()


task = zoplan.Task(
    scene(),
    cost,
    weights={
        "reach": 3.0,
        "fingertips": 20.0,
        "gripper": 0.7,  # with much more, the hand keeps away so as not to have to close
        "pointing down": 2.0,
        "square to the cube": 0.3,
        "carry": 2.0,
        "sliding": 0.5,
        "speed": 0.02,
    },
    control_dt=0.02,
    reward=reward,
    settings={
        "samples": 192,
        "horizon": 0.3,
        "timestep": 0.01,
        "knots": 3,
        "noise": [0.025] * 7 + [0.5],
        "overdrive": 1.0,  # beyond its range the gripper's cost is flat, and it would stay shut
        "controller": {"safe": "hold"},
    },
)
