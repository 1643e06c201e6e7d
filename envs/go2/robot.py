"""A Unitree Go2 from its URDF, with position servos and round feet."""

import mujoco
import numpy as np

import zoplan

from ..onboard import add_encoders_and_imu

FEET = ("FL_foot", "FR_foot", "RL_foot", "RR_foot")
STANCE = np.tile([0.0, 0.85, -1.6], 4)  # hip, thigh and calf of each leg
REACH = np.tile([0.4, 0.7, 0.7], 4)  # how far a setpoint may be from the stance
FOOT_RADIUS = 0.022

robot = zoplan.load_urdf(
    "package://example-robot-data/robots/go2_description/urdf/go2.urdf", floating_base=True
)


def robot_spec() -> mujoco.MjSpec:
    """Return the robot with its servos, feet and sensors, but without a floor."""
    spec = robot.spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for motor, middle, reach in zip(spec.actuators, STANCE, REACH, strict=True):
        motor.set_to_position(kp=60, kv=2)  # the joint keeps the URDF's effort limit
        motor.ctrlrange = (middle - reach, middle + reach)
        spec.joint(motor.target).armature = 0.01
    for foot in map(spec.body, FEET):  # the rubber feet are balls
        spec.delete(foot.geoms[0])
        foot.add_geom(name=foot.name, size=(FOOT_RADIUS, 0, 0))
        foot.add_site(name=foot.name)
    add_encoders_and_imu(spec, "base")
    spec.worldbody.add_light(pos=(0, 0, 3))
    spec.add_key(name="stand", qpos=[0, 0, 0.32, 1, 0, 0, 0, *STANCE], ctrl=STANCE)
    return spec
