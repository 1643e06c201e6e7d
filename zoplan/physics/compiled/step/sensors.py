"""The sensors that compile, and the value of every channel."""

from collections.abc import Callable

import mujoco
import numpy as np

from zoplan.physics.batch.channels import CONTROLS, Channel, state_part
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import clip
from zoplan.physics.compiled.codegen.symbols import Value
from zoplan.physics.compiled.smooth.actuation import own_part
from zoplan.physics.compiled.smooth.actuators.transmissions import transmission
from zoplan.physics.compiled.smooth.tendons import Length, tendon_length
from zoplan.physics.compiled.step.contact_sensor import contact_sensor
from zoplan.physics.compiled.step.force_sensors import accelerometer, joint_wrench
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.rangefinder import rangefinder
from zoplan.physics.compiled.step.touch_sensor import touch

_OBJECT, _SENSOR, _DATA = mujoco.mjtObj, mujoco.mjtSensor, mujoco.mjtDataType
FRAME_KINDS = {
    _OBJECT.mjOBJ_BODY.value: "inertial",
    _OBJECT.mjOBJ_XBODY.value: "body",
    _OBJECT.mjOBJ_GEOM.value: "geom",
    _OBJECT.mjOBJ_SITE.value: "site",
}
_Sensor = Callable[[Observation, int], Value]


def channel_value(seen: Observation, channel: Channel) -> np.ndarray:
    """Return the flat entries of a channel."""
    kind, index, attribute = channel
    if channel == CONTROLS:
        return seen.sent
    if channel.is_state:
        return getattr(seen, attribute)[state_part(seen.m, channel)]
    if kind == "sensor":
        return _sensor_value(seen, index)
    if attribute == "subtree_com":
        return seen.subtree_com(index)
    if attribute == "com":
        return seen.kin.frame("inertial", index).pos
    return _frame_value(seen, kind, index, attribute).ravel()


def _frame_value(seen: Observation, kind: str, index: int, attribute: str) -> np.ndarray:
    if attribute in ("linvel", "angvel"):
        return getattr(seen, attribute)(kind, index)
    return getattr(seen.kin.frame(kind, index), attribute)


def _sensor_value(seen: Observation, sensor: int) -> np.ndarray:
    m = seen.m
    values = np.ravel(SENSORS[m.sensor_type[sensor]](seen, sensor))
    cutoff = 0.0 if m.sensor_type[sensor] == _SENSOR.mjSENS_CONTACT else m.sensor_cutoff[sensor]
    is_scalar = int(m.sensor_datatype[sensor]) in (_DATA.mjDATATYPE_REAL, _DATA.mjDATATYPE_POSITIVE)
    return sp.vector(clip(v, -cutoff, cutoff) for v in values) if cutoff and is_scalar else values


def _of_object(read: _Sensor) -> _Sensor:
    return lambda seen, sensor: read(seen, int(seen.m.sensor_objid[sensor]))


def _joint_sensor(field: str) -> _Sensor:
    return _of_object(lambda seen, joint: channel_value(seen, Channel("joint", joint, field)))


def _length_sensor(measure: Callable[[Observation, int], list[Length]], is_rate: bool) -> _Sensor:
    def read(seen: Observation, index: int) -> np.ndarray:
        lengths = measure(seen, index)
        return sp.vector(each.jacobian @ seen.qvel if is_rate else each.value for each in lengths)

    return _of_object(read)


def _of_tendon(seen: Observation, tendon: int) -> list[Length]:
    return [tendon_length(seen.kin, seen.q, tendon)]


def _of_actuator(seen: Observation, actuator: int) -> list[Length]:
    adheres = seen.m.actuator_trntype[actuator] == mujoco.mjtTrn.mjTRN_BODY
    return transmission(seen.kin, seen.q, actuator, seen.grips if adheres else {})


def _actuator_velocity(seen: Observation, sensor: int) -> np.ndarray:
    """MuJoCo leaves the velocities at zero while actuation is disabled."""
    return _length_sensor(_of_actuator, is_rate=True)(seen, sensor) * seen.m.enabled("ACTUATION")


def _tendon_actuator_force(seen: Observation, tendon: int) -> Value:
    m = seen.m
    is_on_tendon = m.actuator_trntype == mujoco.mjtTrn.mjTRN_TENDON.value
    outputs = m.actuator_outadr[is_on_tendon & (m.actuator_trnid[:, 0] == tendon)]
    return sum(seen.driven.forces[outputs], 0.0)


def _site_sensor(attribute: str) -> _Sensor:
    """Return a velocity in the site's own axes."""
    return _of_object(
        lambda seen, i: _frame_value(seen, "site", i, attribute) @ seen.kin.frame("site", i).mat
    )


def _frame_sensor(attribute: str, column: int | None = None) -> _Sensor:
    """Return a frame's pose or velocity, relative to the sensor's reference frame if it has one."""

    def read(seen: Observation, sensor: int) -> np.ndarray:
        m = seen.m
        own = (FRAME_KINDS[m.sensor_objtype[sensor]], int(m.sensor_objid[sensor]))
        value = _frame_value(seen, *own, attribute)
        if column is not None:
            value = value[:, column]
        if m.sensor_refid[sensor] < 0:
            return value
        other = (FRAME_KINDS[m.sensor_reftype[sensor]], int(m.sensor_refid[sensor]))
        reference = seen.kin.frame(*other)
        arm = seen.kin.frame(*own).pos_from(reference) - reference.offset
        if attribute == "quat":
            return sp.quat_product(sp.quat_inverse(reference.quat), value)
        if attribute == "pos":
            value = arm
        elif attribute == "angvel":
            value = value - seen.angvel(*other)
        elif attribute == "linvel":
            value = value - seen.linvel(*other) - sp.cross(seen.angvel(*other), arm)
        return value @ reference.mat

    return read


SENSORS: dict[int, _Sensor] = {
    int(getattr(_SENSOR, f"mjSENS_{name}")): read
    for name, read in {
        "JOINTPOS": _joint_sensor("qpos"),
        "JOINTVEL": _joint_sensor("qvel"),
        "BALLQUAT": _joint_sensor("qpos"),
        "BALLANGVEL": _joint_sensor("qvel"),
        "TENDONPOS": _length_sensor(_of_tendon, is_rate=False),
        "TENDONVEL": _length_sensor(_of_tendon, is_rate=True),
        "ACTUATORPOS": _length_sensor(_of_actuator, is_rate=False),
        "ACTUATORVEL": _actuator_velocity,
        "ACTUATORFRC": _of_object(lambda seen, i: seen.driven.forces[own_part(seen.m, "out", i)]),
        "TENDONACTFRC": _of_object(_tendon_actuator_force),
        "JOINTACTFRC": _of_object(lambda seen, i: seen.driven.joint_forces[seen.m.jnt_dofadr[i]]),
        "VELOCIMETER": _site_sensor("linvel"),
        "GYRO": _site_sensor("angvel"),
        "MAGNETOMETER": _of_object(
            lambda seen, i: sp.snap(seen.m.magnetic) @ seen.kin.frame("site", i).mat
        ),
        "FRAMEPOS": _frame_sensor("pos"),
        "FRAMEQUAT": _frame_sensor("quat"),
        "FRAMEXAXIS": _frame_sensor("mat", 0),
        "FRAMEYAXIS": _frame_sensor("mat", 1),
        "FRAMEZAXIS": _frame_sensor("mat", 2),
        "FRAMELINVEL": _frame_sensor("linvel"),
        "FRAMEANGVEL": _frame_sensor("angvel"),
        "SUBTREECOM": _of_object(Observation.subtree_com),
        "SUBTREELINVEL": _of_object(Observation.subtree_linvel),
        "SUBTREEANGMOM": _of_object(Observation.subtree_angmom),
        "TOUCH": _of_object(touch),
        "ACCELEROMETER": _of_object(accelerometer),
        "FORCE": _of_object(lambda seen, site: joint_wrench(seen, site)[1]),
        "TORQUE": _of_object(lambda seen, site: joint_wrench(seen, site)[0]),
        "CONTACT": contact_sensor,
        "RANGEFINDER": rangefinder,
    }.items()
}
