"""A Unitree Go2 that trots at a commanded velocity, on its motors' own position servos.

It holds its heading, which turns at the commanded rate.
At zero velocity it stands still, as it does under the ROS 2 node until `cmd_vel` says otherwise.
Try it with `zoplan run envs/go2`. It needs `pip install ".[examples]"`.
"""

import math
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

from ..heading import Heading, next_heading, present_yaw, yaw_of

TROT = {"FL_foot": 0.0, "RR_foot": 0.0, "FR_foot": 0.5, "RL_foot": 0.5}
STANCE = np.tile([0.0, 0.85, -1.6], 4)  # hip, thigh and calf of each leg
REACH = np.tile([0.4, 0.7, 0.7], 4)  # how far a setpoint may be from the stance
FOOT_RADIUS = 0.022
LEG_LENGTH = 0.3
KNEE_PER_LIFT = 6.0  # radians that a knee bends for each metre that its foot rises
LEAD = 0.02  # seconds by which the servos lag their setpoints
STILLNESS = 30.0  # the term "rhythm" counts this many times more while the robot stands
LEGS = ("FL_foot", "FR_foot", "RL_foot", "RR_foot")  # in the order of the motors
HIPS = np.array([(0.19, 0.14), (0.19, -0.14), (-0.19, 0.14), (-0.19, -0.14)])

robot = zoplan.load_urdf(
    "package://example-robot-data/robots/go2_description/urdf/go2.urdf", floating_base=True
)


def robot_spec() -> mujoco.MjSpec:
    """Return the robot with its servos and feet, but without a floor."""
    spec = robot.spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for motor, middle, reach in zip(spec.actuators, STANCE, REACH, strict=True):
        motor.set_to_position(kp=60, kv=2)  # the joint keeps the URDF's effort limit
        motor.ctrlrange = (middle - reach, middle + reach)
        spec.joint(motor.target).armature = 0.01
    for foot in map(spec.body, TROT):  # the rubber feet are balls
        spec.delete(foot.geoms[0])
        foot.add_geom(name=foot.name, size=(FOOT_RADIUS, 0, 0))
        foot.add_site(name=foot.name)
    spec.worldbody.add_light(pos=(0, 0, 3))
    spec.add_key(name="stand", qpos=[0, 0, 0.32, 1, 0, 0, 0, *STANCE], ctrl=STANCE)
    return spec


def scene() -> mujoco.MjModel:
    spec = robot_spec()
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 0.1))
    return spec.compile()


def velocity_errors(traj: zoplan.Trajectories, params: dict[str, Any]) -> tuple[Tensor, ...]:
    """Return the errors [N, T] of the forward and the sideways speed, as the robot faces."""
    base = traj.body("base")
    forward, left, _ = params["velocity"]
    cos = base.mat[..., 0, 0]
    sin = base.mat[..., 1, 0]
    x = base.linvel[..., 0]
    y = base.linvel[..., 1]
    return cos * x + sin * y - forward, cos * y - sin * x - left


def is_walking(params: dict[str, Any]) -> bool:
    """Tell whether a velocity is commanded. Without one the feet stay down, to avoid drift."""
    return any(abs(float(part)) > 1e-3 for part in params["velocity"])


def trot(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    """Return setpoints [T, 12] that roughly trot at the commanded velocity, ignoring balance."""
    forward, left, turning = map(float, params["velocity"])
    period = float(params["period"])
    time = traj.time[0].cpu().numpy()[:, None] + LEAD  # NumPy is quicker for such small arrays
    phase = (time / period - [TROT[leg] for leg in LEGS]) % 1
    lift = float(params["lift"]) * is_walking(params) * np.maximum(np.sin(2 * math.pi * phase), 0)
    # Each foot swings ahead in the first half of its period, and pushes back in the second.
    stride = (1 - np.abs(4 * phase - 2)) * (period / 4 / LEG_LENGTH)
    x, y = HIPS.T
    changes = np.empty((len(time), len(LEGS), 3))
    changes[..., 2] = -KNEE_PER_LIFT * lift
    changes[..., 1] = -stride * (forward - turning * y) - changes[..., 2] / 2
    changes[..., 0] = stride * (left + turning * x)
    return traj.ctrl.new_tensor(STANCE + changes.reshape(len(time), -1))


def rhythm(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    """Return the squared distance [N, T] of the setpoints from those of the trot."""
    weight = 1 if is_walking(params) else STILLNESS  # small motions would shift standing feet
    return (traj.ctrl - trot(traj, params)).square_().sum(dim=-1).mul_(weight)


def update(initial: zoplan.Trajectories, params: dict[str, Any], last: Heading | None) -> Heading:
    """Return the heading to keep at this tick."""
    if not is_walking(params):
        last = None  # with its feet down the robot cannot turn back, and would only twist
    yaw = present_yaw(initial, "base")
    return next_heading(last, float(initial.time), yaw, float(params["velocity"][2]))


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    heading = traj.memory or update(traj.initial, params, None)  # a Simulator keeps no memory
    base = traj.body("base")
    errors = velocity_errors(traj, params)
    # The sway of each step cancels out when the errors are summed over time.
    ahead, aside = (error.cumsum(dim=1).mul(traj.dt).square() for error in errors)
    yaw = yaw_of(base.mat)
    wanted = yaw.new_tensor(heading.at(traj.time[0].cpu().numpy(), float(params["velocity"][2])))
    knees = torch.stack([traj.body(foot.replace("foot", "calf")).pos[..., 2] for foot in TROT])
    lift = params["lift"] * is_walking(params)
    return {
        "velocity": errors[0].square() + errors[1].square(),
        "progress": ahead + aside,
        "heading": 2 - 2 * (yaw - wanted).cos(),
        "height": (base.pos[..., 2] - params["height"]).square(),
        "upright": costs.upright(base.quat),
        "gait": costs.gait(traj, TROT, params["period"], lift, ground=FOOT_RADIUS),
        "knees": (0.12 - knees).clamp_min(0).square().sum(dim=0),
        "rhythm": rhythm(traj, params),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    ahead, aside = velocity_errors(traj, params)
    is_up = traj.body("base").pos[..., 2] > 0.2
    return torch.exp(-(ahead.square() + aside.square()) / 0.25**2) * is_up


task = zoplan.Task(
    scene(),
    cost,
    params={
        "velocity": np.array([0.5, 0.0, 0.0]),  # forward and left in m/s, and turning in rad/s
        "height": 0.32,
        "period": 0.4,
        "lift": 0.07,
    },
    weights={
        "velocity": 2.0,
        "progress": 800.0,
        "heading": 300.0,
        "height": 300.0,
        "upright": 80.0,
        "gait": 60.0,
        "knees": 1500.0,
        "rhythm": 5.0,
    },
    control_dt=0.02,
    reward=reward,
    update=update,
    settings={
        "sampler": "mppi",
        "samples": 224,
        "horizon": 0.36,
        "timestep": 0.01,
        "knots": 6,
        "noise": 0.18,
        "exploration": 0.8,
        "options": {"mppi": {"lam": 0.2}},
        "controller": {"safe": "hold"},
    },
)
