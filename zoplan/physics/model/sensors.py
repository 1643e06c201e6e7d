"""A model's sensors as measuring instruments: their names, their noise and their offsets."""

from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from zoplan.errors import unknown

SENSOR = mujoco.mjtSensor
INERTIAL = (SENSOR.mjSENS_GYRO.value, SENSOR.mjSENS_ACCELEROMETER.value)
# For each kind: the noise of a plain instrument, and a change that no robot makes between readings.
_USUAL = {
    "JOINTPOS TENDONPOS ACTUATORPOS": (1e-3, 0.1),
    "FRAMEPOS SUBTREECOM": (5e-3, 0.15),
    "FRAMEQUAT BALLQUAT FRAMEXAXIS FRAMEYAXIS FRAMEZAXIS": (5e-3, 0.15),
    "MAGNETOMETER RANGEFINDER": (0.01, 0.2),
    "GYRO": (0.01, 15.0),
    "JOINTVEL TENDONVEL ACTUATORVEL BALLANGVEL FRAMEANGVEL": (0.05, 20.0),
    "VELOCIMETER FRAMELINVEL SUBTREELINVEL": (0.05, 3.0),
    "ACCELEROMETER FRAMELINACC": (0.1, 2000.0),
    "FORCE TOUCH": (1.0, np.inf),
    "TORQUE ACTUATORFRC JOINTACTFRC": (0.1, np.inf),
}
_OF_OTHERS = (0.01, np.inf)
_BY_TYPE = {
    getattr(SENSOR, f"mjSENS_{kind}").value: figures
    for kinds, figures in _USUAL.items()
    for kind in kinds.split()
}


def offset_name(sensor: str) -> str:
    """Return the name of the model's custom numeric that is added to a sensor's true value."""
    return f"{sensor} offset"


class Sensors:
    """The sensors of a model. Arrays of `size` entries are laid out as `sensordata` is.

    Attributes:
        names: One for each sensor. A sensor without a name is called "sensor 3" and so on.
        parts: Where each sensor's entries lie.
        firsts: The first entry of each.
        owner: The sensor of each entry, [size].
        noise: The model's standard deviations, or else those of a plain instrument, [size].
        usual_noise: Those of a plain instrument, [size].
        jump: A change that is too large to be motion, for each sensor.
        offsets: What the model's custom numerics add to the true values, [size].
        is_of_pose: Which sensors depend on qpos alone.
        is_quaternion: Which sensors give a quaternion.
        is_inertial: Which entries are those of gyros and accelerometers, [size].
        is_encoder, is_angle, is_range: Which entries are the positions of joints, the angles of
            hinges, and the distances of rangefinders, [size].
    """

    def __init__(self, model: mujoco.MjModel) -> None:
        count = model.nsensor
        self.size = model.nsensordata
        self.names = [model.sensor(i).name or f"sensor {i}" for i in range(count)]
        ends = zip(model.sensor_adr.tolist(), model.sensor_dim.tolist(), strict=True)
        self.parts = [slice(first, first + width) for first, width in ends]
        self.firsts = model.sensor_adr.astype(int)
        self._part_by_name = dict(zip(self.names, self.parts, strict=True))
        self.owner = np.repeat(np.arange(count), model.sensor_dim)
        kinds = model.sensor_type
        figures = np.array([_BY_TYPE.get(kind, _OF_OTHERS) for kind in kinds.tolist()])
        usual, self.jump = figures.reshape(count, 2).T
        self.usual_noise = usual[self.owner]
        self.noise = np.where(model.sensor_noise > 0, model.sensor_noise, usual)[self.owner]
        self.offsets = _offsets(model, self._part_by_name)
        self.is_of_pose = model.sensor_needstage == mujoco.mjtStage.mjSTAGE_POS.value
        self.is_quaternion = model.sensor_datatype == mujoco.mjtDataType.mjDATATYPE_QUATERNION.value
        self.is_inertial = np.isin(kinds, INERTIAL)[self.owner]
        is_encoder = kinds == SENSOR.mjSENS_JOINTPOS.value
        hinges = np.flatnonzero(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE.value)
        self.is_encoder = is_encoder[self.owner]
        self.is_angle = (is_encoder & np.isin(model.sensor_objid, hinges))[self.owner]
        self.is_range = (kinds == SENSOR.mjSENS_RANGEFINDER.value)[self.owner]
        self._quaternions = [self.parts[i] for i in np.flatnonzero(self.is_quaternion)]

    def part(self, name: str) -> slice:
        """Return where the entries of a named sensor lie, or raise with the valid names."""
        if name not in self._part_by_name:
            raise unknown("sensor", name, self.names)
        return self._part_by_name[name]

    def parse(self, readings: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Check a user's readings. Return their values [size], and a mask of the given entries."""
        if not isinstance(readings, Mapping):
            raise TypeError(
                f"The readings must map sensors' names to values, not be {type(readings).__name__}."
            )
        values = np.full(self.size, np.nan)
        is_given = np.zeros(self.size, bool)
        for name, reading in readings.items():
            part = self.part(name)
            is_given[part] = True
            try:
                numbers = np.asarray(reading, float)
            except (TypeError, ValueError):
                raise ValueError(f"The reading of {name!r} must be numbers: {reading!r}.") from None
            if numbers.size != part.stop - part.start or numbers.ndim > 1:
                raise ValueError(
                    f"The reading of {name!r} must have the shape [{part.stop - part.start}], not"
                    f" {list(numbers.shape)}."
                )
            values[part] = numbers
        return values, is_given

    def are_sound(self, values: np.ndarray) -> np.ndarray:
        """Return which values [..., size] are finite, and no part of a quaternion left at zero."""
        is_sound = np.abs(values) < mujoco.mjMAXVAL
        for part in self._quaternions:
            is_sound[..., part] &= np.abs(values[..., part]).max(axis=-1, keepdims=True) > 0.25
        return is_sound

    def residuals(self, measured: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return measured minus predicted values, [..., size].

        A quaternion and its negative are the same, and so are angles that differ by whole turns.
        """
        residuals = measured - predicted
        for part in self._quaternions:
            seen = measured[..., part]
            alike = (seen * predicted[..., part]).sum(axis=-1, keepdims=True)
            residuals[..., part] = np.where(alike < 0, -seen, seen) - predicted[..., part]
        if (is_far := self.is_angle & (np.abs(residuals) > np.pi)).any():
            residuals[is_far] = (residuals[is_far] + np.pi) % (2 * np.pi) - np.pi
        return residuals


def _offsets(model: mujoco.MjModel, parts: Mapping[str, slice]) -> np.ndarray:
    offsets = np.zeros(model.nsensordata)
    for name, part in parts.items():
        number = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_NUMERIC, offset_name(name))
        if number >= 0:
            values = model.numeric(number).data
            if len(values) != part.stop - part.start:
                raise ValueError(
                    f"The numeric {offset_name(name)!r} must have {part.stop - part.start} values."
                )
            offsets[part] = values
    return offsets
