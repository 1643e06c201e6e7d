"""A Unitree G1 that walks at a commanded velocity, holds its heading, and catches itself if pushed.

At zero velocity it stands, and steps only to keep its balance. The scene keeps all 29 joints, and
the URDF's collision shapes and effort limits. It adds a floor, armature, position servos, a site
on each sole and a sensor. The arms and the waist hold their pose, and the planner moves the legs.
Try it with `zoplan run envs/g1`. It needs `pip install ".[examples]"`.
"""

import math
import runpy
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

import zoplan
from zoplan import costs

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
# How closely each keeps to the rhythm. The soles' setpoints would else drift until the robot falls.
STRICTNESS = (1, 1, 2, 1, 4, 4) * 2
DAMPING = 0.04  # seconds, times the stiffness, and so the servos' lag
SOLE = (0.035, 0.0, -0.035)  # its middle, from the ankle
LEG_LENGTH, BEND_PER_LIFT = 0.62, 7.0
FALL_RATE = math.sqrt(9.81 / 0.68)  # of a pendulum as high as the centre of mass
SHIFT = 0.3  # seconds in which the weight moves between both feet and one
TRIM_SECONDS, MOST_TRIM = 2.0, 0.12  # how slowly, and by how many m/s, a wrong speed is made up
STEADY, LOST = 0.03, 0.07  # errors of the capture point at which stepping may end, and must begin

robot = zoplan.load_urdf(
    "package://example-robot-data/robots/g1_description/urdf/g1_29dof_rev_1_0.urdf",
    floating_base=True,
)
heading = runpy.run_path(str(Path(__file__).parents[1] / "heading.py"))["Heading"]()


def scene() -> mujoco.MjModel:
    spec = robot.spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    crouch = dict(zip(LEG_JOINTS, CROUCH, strict=True))
    ctrl, pose = [], [*CROUCH, *CROUCH]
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
    kind, body = mujoco.mjtSensor.mjSENS_SUBTREELINVEL, mujoco.mjtObj.mjOBJ_BODY
    spec.add_sensor(name="velocity", type=kind, objtype=body, objname="pelvis")
    spec.body("pelvis").pos = (0, 0, 0.8)  # on the floor with straight legs too
    spec.worldbody.add_light(pos=(0, 0, 3))
    tiles = {"builtin": mujoco.mjtBuiltin.mjBUILTIN_CHECKER, "width": 256, "height": 256}
    flat_image = mujoco.mjtTexture.mjTEXTURE_2D  # a camera that follows shows no motion without it
    spec.add_texture(name="tiles", type=flat_image, rgb1=[0.8] * 3, rgb2=[0.65] * 3, **tiles)
    material = spec.add_material(name="tiles", texuniform=True, texrepeat=(2, 2))
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "tiles"
    plane = mujoco.mjtGeom.mjGEOM_PLANE
    spec.worldbody.add_geom(name="floor", type=plane, size=(0, 0, 0.1), material="tiles")
    spec.add_key(name="stand", qpos=[0, 0, 0.754, 1, 0, 0, 0, *pose], ctrl=ctrl)
    return spec.compile()


class Steps:
    """When the stepping begins and ends, and on which foot. It follows one robot at a time."""

    def __init__(self) -> None:
        self.first_tick = self.time = math.inf
        self.begin = self.end = 0.0
        self.first_side = 1
        # The last tick's errors of the capture point and of the velocity, as ahead + left * 1j.
        self.error = self.shortfall = self.trim = 0j

    def advance(self, now: float, is_told_to: bool, duration: float) -> None:
        """Decide by the errors of the last tick."""
        if now < self.time or now == self.first_tick:  # a new episode
            self.first_tick = self.time = now
            self.error = self.shortfall = self.trim = 0j
            self.begin = self.end = now - SHIFT
        elif now == self.time:
            return
        # Every other term prefers short steps, so without a trim the robot is a tenth too slow.
        trim = (self.trim + self.shortfall * (now - self.time) / TRIM_SECONDS) * is_told_to
        self.trim = trim * MOST_TRIM / max(abs(trim), MOST_TRIM)
        self.time, is_lost = now, abs(self.error) > LOST
        if is_told_to or is_lost:
            if now >= self.end:
                self.begin = now + (0 if is_lost else SHIFT)
                self.first_side = 1 if self.error.imag > 0 else -1  # the foot that it leans on
            self.end = math.inf
        elif self.end == math.inf and abs(self.error) < STEADY:
            self.end = self.begin + duration * math.ceil((now - self.begin) / duration + 0.5)

    def at(self, time: np.ndarray, duration: float) -> tuple[np.ndarray, ...]:
        """The side that bears the weight (1 is left), how fully, and how far its step has come."""
        within = time.clip(self.begin, self.end)
        count, phase = np.divmod((within - self.begin) / duration + 1e-6, 1)
        side = self.first_side * (1 - 2 * (count % 2))
        return side, (1 - np.abs(time - within) / SHIFT).clip(0), phase


steps = Steps()


def swung(phase: np.ndarray) -> np.ndarray:
    """From 0 to 1 while the foot is in the air. Both feet are down at the ends of a step."""
    return ((phase - 0.08) / 0.84).clip(0, 1)


def commanded(params: dict[str, Any]) -> complex:
    return complex(*map(float, params["velocity"][:2]))


def stride(time: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """The length of a step, ahead + left * 1j. The first ones are shorter."""
    velocity = (commanded(params) + steps.trim) * (time - steps.begin).clip(0, 1)
    return velocity * params["period"] / 2


def walk(time: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """Changes of the legs' setpoints [T, 12] that roughly walk, on a robot that never tips."""
    side, _, phase = steps.at(time, params["period"] / 2)
    is_free = side[:, None] != (1, -1)
    air = np.pi * swung(phase)[:, None]
    step = stride(time, params)[:, None]
    foot = step * (0.5 - phase[:, None] - is_free * np.cos(air)) + np.abs(step.imag) * (0.5j, -0.5j)
    changes = np.zeros((len(time), 2, 6))
    changes[..., 0], changes[..., 1] = -foot.real / LEG_LENGTH, foot.imag / LEG_LENGTH
    changes[..., 3] = BEND_PER_LIFT * params["lift"] * is_free * np.sin(air)
    return changes.reshape(-1, 12)


def flat(points: Tensor) -> Tensor:
    """On the floor, as x + y * 1j."""
    return torch.complex(points[..., 0], points[..., 1])


def squared(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def present(values: Tensor) -> complex:
    """At the first step, where the samples still agree. Those that failed are left out."""
    return complex(*torch.view_as_real(values[:, 0]).nanmedian(dim=0).values.nan_to_num().tolist())


def cost(traj: zoplan.Trajectories, params: dict[str, Any]) -> dict[str, Tensor]:
    pelvis, left, right = traj.body("pelvis"), traj.site("left"), traj.site("right")
    time, duration = traj.time[0].cpu().numpy(), params["period"] / 2
    steps.advance(time[0], any(abs(float(part)) > 1e-3 for part in params["velocity"]), duration)
    side, single, phase = steps.at(time, duration)
    air, step = swung(phase), stride(time, params)
    across = -1j * side * (params["width"] + np.abs(step.imag))  # wider, to step sideways

    yaw = torch.atan2(pelvis.mat[..., 1, 0], pelvis.mat[..., 0, 0])
    wanted = heading(traj, yaw, float(params["velocity"][2]))
    unturn = torch.exp(-1j * wanted)
    real, planar = yaw.new_tensor, unturn.new_tensor
    apart, middle = flat(left.pos - right.pos) * unturn, flat(left.pos + right.pos) / 2
    velocity = flat(traj.sensor("velocity")) * unturn

    # The capture point is where a foot would have to stand to stop the robot. In a steady walk it
    # leaves the standing foot exponentially. Its error tells of a fall that is beyond the horizon.
    growth = math.exp(FALL_RATE * duration)
    steady = (step / (growth - 1) + across / (growth + 1)) * growth**phase
    capture = (flat(pelvis.subtree_com) - middle) * unturn + velocity / FALL_RATE
    error = capture - apart * real(single * side / 2) - planar(single * steady)
    steps.error = present(error)
    steps.shortfall = commanded(params) - present(velocity)
    # The free foot goes where it catches that error.
    landing = planar(across - step * np.cos(np.pi * air)) + error * real(params["catch"] * air)
    lift = params["lift"] * np.sin(np.pi * air)
    level = torch.stack([wanted.mul(0.5).cos(), wanted.mul(0.5).sin()], dim=-1)
    setpoints = real(traj.model.key_ctrl[0, :12] + walk(time + DAMPING, params))
    return {
        "balance": squared(error),
        "foothold": squared(landing + apart * real(side)) * real(air),
        "crossing": (0.14 - apart.imag).clamp_min(0).square(),
        "gait": sum(
            (foot.pos[..., 2] - real(lift * (side != own))).square()
            for foot, own in ((left, 1), (right, -1))
        ),
        "soles": sum(
            1 - (foot.quat[..., ::3] * level).sum(dim=-1).square() for foot in (left, right)
        ),
        "progress": squared((velocity - planar(step / duration)).cumsum(dim=1) * traj.dt),
        "heading": 1 - (yaw - wanted).cos(),
        "height": (pelvis.pos[..., 2] - params["height"]).square(),
        "upright": costs.upright(pelvis.quat),
        "rhythm": ((traj.ctrl[..., :12] - setpoints).square() * real(STRICTNESS)).sum(dim=-1),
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
    settings={
        "sampler": "mppi",
        "samples": 80,
        "horizon": 0.5,
        "timestep": 0.01,
        "knots": 6,
        "noise": [0.08, 0.06, 0.035, 0.12, 0.11, 0.07] * 2 + [0.0] * 17,
        # The noise follows a schedule. Learnt from so few samples, it makes a long walk ragged.
        "options": {"mppi": {"lam": 0.25, "horizon_decay": 0.7}},
    },
)
