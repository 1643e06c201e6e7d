"""The sensors that a legged robot carries, from which `zoplan.Estimator` finds its state."""

import mujoco

_SENSOR = mujoco.mjtSensor


def add_encoders_and_imu(spec: mujoco.MjSpec, trunk: str) -> None:
    """Add an encoder to each driven joint, and a gyro and an accelerometer to the trunk."""
    for motor in spec.actuators:
        on_joint = {"objtype": mujoco.mjtObj.mjOBJ_JOINT, "objname": motor.target}
        spec.add_sensor(name=motor.target, type=_SENSOR.mjSENS_JOINTPOS, noise=5e-4, **on_joint)
    spec.body(trunk).add_site(name="imu")
    on_site = {"objtype": mujoco.mjtObj.mjOBJ_SITE, "objname": "imu"}
    spec.add_sensor(name="gyro", type=_SENSOR.mjSENS_GYRO, noise=0.01, **on_site)
    spec.add_sensor(name="accelerometer", type=_SENSOR.mjSENS_ACCELEROMETER, noise=0.1, **on_site)
