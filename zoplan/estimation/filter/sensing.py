"""Rollouts that give each lane's motion and the true values of the sensors."""

import mujoco
import numpy as np
import torch

from zoplan.errors import UnsupportedModelError
from zoplan.physics.batch.channels import STATE_FIELDS, Channel, state_channel
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.compiled.support import check_channels
from zoplan.physics.engine import Engine
from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.delays import make_sensors_prompt
from zoplan.physics.model.parameters import Parameters
from zoplan.physics.model.sensors import SENSOR


def without_delays(model: mujoco.MjModel) -> mujoco.MjModel:
    """Return a copy in which commands act, and sensors report, at once."""
    model = copy_model(model)
    model.actuator_delay[:] = 0
    make_sensors_prompt(model)
    return model


def compiles(model: mujoco.MjModel, sensor: int) -> bool:
    """Return whether the compiled back end can record a sensor."""
    try:
        check_channels(model, [Channel("sensor", sensor, "data")])
    except UnsupportedModelError:
        return False
    return True


class SensingRollouts:
    """Rolls out a model without delays. Its outputs are the motion, and then recorded sensors.

    Args:
        wanted: A mask of the sensors whose values are needed.

    Attributes:
        rows: The output that holds each entry of `sensordata`. It is 0 for a sensor not wanted.
    """

    def __init__(self, model: mujoco.MjModel, wanted: np.ndarray, threads: int | None) -> None:
        self.engine = Engine(model, "auto", threads)
        self.wanted = wanted
        self._recorded = [state_channel(name) for name in STATE_FIELDS[: 2 + bool(model.na)]]
        self.rows = np.zeros(model.nsensordata, int)
        outputs = model.nq + model.nv + model.na
        for sensor in np.flatnonzero(wanted).tolist():
            first = model.sensor_adr[sensor]
            joint = model.sensor_objid[sensor]
            if model.sensor_type[sensor] == SENSOR.mjSENS_JOINTPOS.value:
                self.rows[first] = model.jnt_qposadr[joint]
            elif model.sensor_type[sensor] == SENSOR.mjSENS_JOINTVEL.value:
                self.rows[first] = model.nq + model.jnt_dofadr[joint]
            else:
                width = model.sensor_dim[sensor]
                self.rows[first : first + width] = outputs + np.arange(width)
                outputs += width
                self._recorded.append(Channel("sensor", sensor, "data"))
        self._channels = frozenset(self._recorded)

    def run(
        self,
        state: np.ndarray,
        starts: np.ndarray,
        ctrl: torch.Tensor,
        parameters: Parameters | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs [outputs, T, N] for controls [N, T, nu], and the failed lanes [N]."""
        request = Request(
            state, Controls(ctrl), 1, self._channels, starts=starts, parameters=parameters
        )
        result = self.engine.recorded(request)
        parts = [result.recorded[channel].numpy().T for channel in self._recorded]
        return np.concatenate(parts), result.failed.numpy()
