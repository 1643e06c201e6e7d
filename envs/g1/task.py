"""A Unitree G1 that walks at a commanded velocity, holds its heading, and catches itself if pushed.

At zero velocity it stands, and steps only to keep its balance. The scene keeps all 29 joints, and
the URDF's collision shapes and effort limits. It adds a floor, armature, position servos, a site
on each sole and a sensor. The arms and the waist hold their pose, and the planner moves the legs.
Try it with `zoplan run envs/g1`. It needs `pip install ".[examples]"`.
"""

import cmath
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

from ..heading import Heading, next_heading, present_yaw, yaw_of
from .gait import FALL_RATE, commanded, gait_at, swung, walk
from .stepping import Steps, next_steps, resting_steps

SIDES = ("left", "right")
LEG_JOINTS = ("hip_pitch", "hip_roll", "hip_yaw", "knee", "ankle_pitch", "ankle_roll")
CROUCH = (-0.33, 0.0, 0.0, 0.7, -0.37, 0.0)
ARMS = {
    "left_shoulder_roll": 0.25,
    "right_shoulder_roll": -0.25,
    "left_elbow": 0.9,
    "right_elbow": 0.9,
}
# A leg's servos act on sums of its joints, so that noise in one leaves the others' work alone: a
# knee that bends lifts the foot straight up and keeps it level. Each has its sum, its stiffness,
# and how far its setpoint may be from the crouch.
LEG_SERVOS = {
    "swing": ({"hip_pitch": 1.0, "knee": 0.47}, 300, 0.8),
    "spread": ({"hip_roll": 1.0}, 300, 0.8),
    "twist": ({"hip_yaw": 1.0}, 150, 0.8),
    "bend": ({"knee": 1.0}, 250, 0.8),
    "sole_pitch": ({"hip_pitch": 1.0, "knee": 1.0, "ankle_pitch": 1.0}, 80, 0.4),
    "sole_roll": ({"hip_roll": 1.0, "ankle_roll": 1.0}, 40, 0.4),
}
# Each servo's weight in the term "rhythm". With less, the soles' setpoints drift until it falls.
STRICTNESS = (1, 1, 2, 1, 4, 4) * 2
DAMPING = 0.04  # a servo's damping divided by its stiffness, which is its lag in seconds
SOLE = (0.035, 0.0, -0.035)  # the middle of a sole, relative to the ankle

robot = zoplan.load_urdf(
    "package://example-robot-data/robots/g1_description/urdf/g1_29dof_rev_1_0.urdf",
    floating_base=True,
)


def scene() -> mujoco.MjModel:
    spec = robot.spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    crouch = dict(zip(LEG_JOINTS, CROUCH, strict=True))
    ctrl = []
    pose = [*CROUCH, *CROUCH]
    for motor in spec.actuators:
        spec.joint(motor.target).armature = 0.02  # the rotors, which a URDF has no place for
    motors = iter(spec.actuators)
    for side in SIDES:
        spec.body(f"{side}_ankle_roll_link").add_site(name=side, pos=SOLE)
        for (name, (shares, kp, reach)), motor in zip(LEG_SERVOS.items(), motors, strict=False):
            tendon = spec.add_tendon(name=f"{side}_{name}")
            for joint, share in shares.items():
                tendon.wrap_joint(f"{side}_{joint}_joint", share)
            motor.name = motor.target = tendon.name
            motor.trntype = mujoco.mjtTrn.mjTRN_TENDON  # each joint still limits its own torque
            motor.set_to_position(kp=kp, kv=DAMPING * kp)
            ctrl.append(sum(share * crouch[joint] for joint, share in shares.items()))
            motor.ctrlrange = (ctrl[-1] - reach, ctrl[-1] + reach)
    for motor in motors:
        kp = 300 if "waist" in motor.target else 40
        motor.set_to_position(kp=kp, kv=DAMPING * kp)
        motor.ctrlrange = spec.joint(motor.target).range
        pose.append(ARMS.get(motor.target.removesuffix("_joint"), 0.0))
        ctrl.append(pose[-1])
    kind = mujoco.mjtSensor.mjSENS_SUBTREELINVEL
    body = mujoco.mjtObj.mjOBJ_BODY
    spec.add_sensor(name="velocity", type=kind, objtype=body, objname="pelvis")
    spec.body("pelvis").pos = (0, 0, 0.8)  # so that straight legs stand on the floor too
    spec.worldbody.add_light(pos=(0, 0, 3))
    # A camera that follows the robot shows no motion on a plain floor.
    tiles = {"builtin": mujoco.mjtBuiltin.mjBUILTIN_CHECKER, "width": 256, "height": 256}
    flat_image = mujoco.mjtTexture.mjTEXTURE_2D
    spec.add_texture(name="tiles", type=flat_image, rgb1=[0.8] * 3, rgb2=[0.65] * 3, **tiles)
    material = spec.add_material(name="tiles", texuniform=True, texrepeat=(2, 2))
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "tiles"
    plane = mujoco.mjtGeom.mjGEOM_PLANE
    spec.worldbody.add_geom(name="floor", type=plane, size=(0, 0, 0.1), material="tiles")
    spec.add_key(name="stand", qpos=[0, 0, 0.754, 1, 0, 0, 0, *pose], ctrl=ctrl)
    return spec.compile()


@dataclass(frozen=True)
class Memory:
    """What the cost remembers from tick to tick."""

    heading: Heading
    steps: Steps


def update(initial: zoplan.Trajectories, params: dict[str, Any], last: Memory | None) -> Memory:
    """Turn the heading on, and decide by the present balance whether the robot steps."""
    now = float(initial.time)
    yaw = present_yaw(initial, "pelvis")
    heading = next_heading(last and last.heading, now, yaw, float(params["velocity"][2]))
    if last is None or last.heading.is_outdated(now):
        steps = resting_steps(now + initial.dt)
        error = shortfall = 0j
    elif now == last.heading.time:
        return last
    else:
        steps = last.steps
        gait = gait_at(steps, np.float64(now), params)
        unturn = cmath.exp(-1j * heading.angle)
        left, right = (point(initial.site(side).pos) for side in SIDES)
        support = right + (left - right) * float(gait.left_share)
        velocity = point(initial.sensor("velocity")) * unturn
        centre = point(initial.body("pelvis").subtree_com)
        capture = (centre - support) * unturn + velocity / FALL_RATE
        error = capture - complex(gait.capture)
        shortfall = commanded(params) - velocity
    is_commanded = any(abs(float(part)) > 1e-3 for part in params["velocity"])
    # The decision takes effect at the first entry of the rollouts.
    time = now + initial.dt
    steps = next_steps(steps, time, params["period"] / 2, is_commanded, error, shortfall)
    return Memory(heading, steps)


def flat(points: Tensor) -> Tensor:
    """Project points [N, T, 3] onto the floor, as x + y * 1j."""
    return torch.complex(points[..., 0], points[..., 1])


def point(vector: Tensor) -> complex:
    """Project one vector [1, 1, 3] onto the floor, as x + y * 1j."""
    [[[x, y, _]]] = vector.tolist()
    return complex(x, y)


def sum_of_squares(first: Tensor, second: Tensor) -> Tensor:
    return (first * first).addcmul_(second, second)


def squared(values: Tensor) -> Tensor:
    return sum_of_squares(values.real, values.imag)


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    memory = traj.memory or update(traj.initial, params, None)  # a Simulator keeps no memory
    steps = memory.steps
    pelvis = traj.body("pelvis")
    left, right = map(traj.site, SIDES)
    time = traj.time[0].cpu().numpy()
    gait = gait_at(steps, time, params)
    side = gait.side
    air = swung(gait.phase)

    yaw = yaw_of(pelvis.mat)
    wanted = memory.heading.at(time, float(params["velocity"][2]))
    real = yaw.new_tensor
    left_foot = flat(left.pos)
    right_foot = flat(right.pos)
    planar = left_foot.new_tensor
    unturn = planar(np.exp(-1j * wanted))  # turns the world's vectors into the heading's frame
    apart = (left_foot - right_foot) * unturn
    velocity = flat(traj.sensor("velocity")) * unturn

    support = right_foot.lerp(left_foot, planar(gait.left_share))
    capture = ((flat(pelvis.subtree_com) - support) * unturn).add(velocity, alpha=1 / FALL_RATE)
    error = capture - planar(gait.capture)
    # The free foot lands where it catches the error of the capture point.
    nominal = planar(gait.across - gait.stride * np.cos(np.pi * air))
    landing = nominal.addcmul(error, planar(params["catch"] * air))
    lift = params["lift"] * np.sin(np.pi * air)
    level_w = real(np.cos(wanted / 2))  # the quaternion of a level sole at the wanted heading
    level_z = real(np.sin(wanted / 2))
    soles = [(f.quat[..., 0] * level_w).addcmul(f.quat[..., 3], level_z) for f in (left, right)]
    setpoints = real(traj.model.key_ctrl[0, :12] + walk(steps, time + DAMPING, params))
    deviations = (traj.ctrl[..., :12] - setpoints).square_()
    return {
        "balance": squared(error),
        "foothold": squared(landing.addcmul(apart, planar(side))) * real(air),
        "crossing": (0.14 - apart.imag).clamp_min(0).square(),
        "gait": sum_of_squares(
            left.pos[..., 2] - real(lift * (side != 1)),
            right.pos[..., 2] - real(lift * (side != -1)),
        ),
        "soles": 2 - sum_of_squares(*soles),
        "progress": squared((velocity - planar(gait.velocity)).cumsum(dim=1)) * traj.dt**2,
        "heading": 1 - (yaw - real(wanted)).cos(),
        "height": (pelvis.pos[..., 2] - params["height"]).square(),
        "upright": costs.upright(pelvis.quat),
        "rhythm": deviations.mul_(real(STRICTNESS)).sum(dim=-1),
    }


def reward(traj: zoplan.Trajectories, params: dict[str, Any]) -> Tensor:
    pelvis = traj.body("pelvis")
    velocity = flat(traj.sensor("velocity")) * flat(pelvis.mat[..., 0]).sgn().conj()
    is_up = pelvis.pos[..., 2] > 0.5
    return torch.exp(-squared(velocity - commanded(params)) / 0.5**2) * is_up


task = zoplan.Task(
    scene(),
    cost,
    params={
        "velocity": np.array([0.5, 0.0, 0.0]),  # forward and left in m/s, and turning in rad/s
        "height": 0.74,
        "period": 0.7,
        "lift": 0.06,
        "width": 0.22,
        "catch": 1.2,
    },
    weights={
        "balance": 100.0,
        "foothold": 70.0,
        "crossing": 500.0,
        "gait": 1000.0,
        "soles": 100.0,
        "progress": 50.0,
        "heading": 80.0,
        "height": 200.0,
        "upright": 150.0,
        "rhythm": 18.0,
    },
    control_dt=0.02,
    reward=reward,
    update=update,
    settings={
        "sampler": "mppi",
        "samples": 80,
        "horizon": 0.5,
        "timestep": 0.01,
        "knots": 6,
        "noise": [0.08, 0.06, 0.035, 0.12, 0.11, 0.07] * 2 + [0.0] * 17,
        # The noise follows a schedule. Adapting it from so few samples makes a long walk ragged.
        "options": {"mppi": {"lam": 0.25, "horizon_decay": 0.7}},
    },
)
