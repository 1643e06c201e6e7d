"""What makes a simulated robot like a real one: wrong parameters, and noisy, late sensors."""

import heapq
import math

import mujoco
import numpy as np

from zoplan.errors import check_number
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.delays import make_sensors_prompt
from zoplan.physics.model.sensors import Sensors
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_QUICK_INTERVAL = 0.004  # seconds, for a sensor without an interval
_BIAS = 0.5  # of an inertial sensor's noise


def check_mismatch(mismatch: float) -> None:
    """Refuse a share by which a robot cannot differ from its model."""
    check_number("mismatch", mismatch, 0, 1, "[)")


def add_mismatch(model: mujoco.MjModel, mismatch: float, seed: int) -> None:
    """Scale masses, friction, damping, armature and gains by up to that share, in place."""
    random = np.random.default_rng(seed)

    def factors(*shape: int) -> np.ndarray:
        return random.uniform(1 - mismatch, 1 + mismatch, shape)

    masses = factors(model.nbody)
    model.body_mass *= masses
    model.body_inertia *= masses[:, None]
    friction = factors(1)
    model.geom_friction *= friction
    model.pair_friction *= friction
    for field in (model.dof_damping, model.dof_frictionloss, model.dof_armature):
        field *= factors(model.nv)
    gains = factors(model.nactuator, 1)
    gains[model.actuator_gaintype > mujoco.mjtGain.mjGAIN_AFFINE.value] = 1
    model.actuator_gainprm[:, :3] *= gains
    model.actuator_biasprm[:, :3] *= gains
    mujoco.mj_setConst(model, mujoco.MjData(model))


class SimulatedSensors:
    """Gives readings with the `noise`, `interval` and `delay` of a model's sensors.

    MuJoCo adds no noise itself. Each gyro and accelerometer also gets a bias.
    """

    def __init__(self, model: mujoco.MjModel, seed: int) -> None:
        self._sensors = sensors = Sensors(model)
        self._delays = model.sensor_delay.tolist()
        intervals = model.sensor_interval[:, 0]
        self._intervals = np.where(intervals > 0, intervals, _QUICK_INTERVAL)
        self._noise = model.sensor_noise[sensors.owner]
        self._model = copy_model(model)
        make_sensors_prompt(self._model)
        self._data = mujoco.MjData(self._model)
        self._state = np.empty(mujoco.mj_stateSize(model, FULL_STATE))
        self._random = np.random.default_rng(seed)
        biases = self._random.normal(0, _BIAS * self._noise) * sensors.is_inertial
        self._offsets = sensors.offsets + biases
        self.reset()

    def reset(self) -> None:
        """Drop the readings that are on their way, as a new episode needs."""
        self._due = np.full(len(self._delays), -math.inf)
        self._on_the_way: list[tuple[float, int, np.ndarray]] = []

    def read(self, data: mujoco.MjData, is_braked: bool = False) -> dict[str, np.ndarray]:
        """Take the readings that are due, and return the newest that have arrived, by name."""
        now = data.time + self._model.opt.timestep / 2
        sensors = self._sensors
        if (due := np.flatnonzero(self._due <= now)).size:
            values = self._true_values(data, is_braked) + self._offsets
            values += self._random.normal(0, self._noise)
            for sensor in due.tolist():
                value = values[sensors.parts[sensor]]
                if sensors.is_quaternion[sensor]:
                    value /= np.linalg.norm(value)
                heapq.heappush(self._on_the_way, (data.time + self._delays[sensor], sensor, value))
            following = self._due[due] + self._intervals[due]
            self._due[due] = np.where(following > now, following, data.time + self._intervals[due])
        readings = {}
        while self._on_the_way and self._on_the_way[0][0] <= now:
            _, sensor, value = heapq.heappop(self._on_the_way)
            readings[sensors.names[sensor]] = value
        return readings

    def _true_values(self, data: mujoco.MjData, is_braked: bool) -> np.ndarray:
        model = self._model
        mujoco.mj_getState(model, data, self._state, FULL_STATE)
        mujoco.mj_setState(model, self._data, self._state, FULL_STATE)
        self._data.qacc = 0
        with quiet_mujoco():
            (mujoco.mj_inverse if is_braked else mujoco.mj_forward)(model, self._data)
        return self._data.sensordata
