"""A Unitree G1 with all 29 joints, and its URDF's collision shapes and effort limits.

The scene adds a floor, armature, a position servo on each joint, sensors, and a site on each sole.
"""

import re

import mujoco

import zoplan

from ..onboard import add_encoders_and_imu

SOLES = ("left", "right")
SOLE = (0.035, 0.0, -0.035)  # the middle of a sole, relative to the ankle
STANCE = {  # by a pattern of the joints' names. Any other joint is at zero.
    "hip_pitch": -0.33,
    "knee": 0.7,
    "ankle_pitch": -0.37,
    "left_shoulder_roll": 0.5,  # with less, a hand brushes a hip, and such contacts are slow
    "right_shoulder_roll": -0.5,
    "elbow": 0.9,
}

robot = zoplan.load_urdf(
    "package://example-robot-data/robots/g1_description/urdf/g1_29dof_rev_1_0.urdf",
    floating_base=True,
)


def scene() -> mujoco.MjModel:
    spec = robot.spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    pose = []
    for motor in spec.actuators:
        joint = spec.joint(motor.target)
        joint.armature = 0.02  # the rotors, which a URDF has no place for
        motor.set_to_position(kp=100, kv=3)
        motor.ctrlrange = joint.range
        angles = [angle for pattern, angle in STANCE.items() if re.search(pattern, joint.name)]
        pose.append(angles[0] if angles else 0.0)
    for side in SOLES:
        spec.body(f"{side}_ankle_roll_link").add_site(name=side, pos=SOLE)
    spec.body("pelvis").pos = (0, 0, 0.8)  # so that straight legs stand on the floor too
    add_encoders_and_imu(spec, "pelvis")
    spec.worldbody.add_light(pos=(0, 0, 3))
    # A camera that follows the robot shows no motion on a plain floor.
    tiles = {"builtin": mujoco.mjtBuiltin.mjBUILTIN_CHECKER, "width": 256, "height": 256}
    flat_image = mujoco.mjtTexture.mjTEXTURE_2D
    spec.add_texture(name="tiles", type=flat_image, rgb1=[0.8] * 3, rgb2=[0.65] * 3, **tiles)
    material = spec.add_material(name="tiles", texuniform=True, texrepeat=(2, 2))
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "tiles"
    plane = mujoco.mjtGeom.mjGEOM_PLANE
    spec.worldbody.add_geom(name="floor", type=plane, size=(0, 0, 0.1), material="tiles")
    spec.add_key(name="stand", qpos=[0, 0, 0.754, 1, 0, 0, 0, *pose], ctrl=pose)
    return spec.compile()
