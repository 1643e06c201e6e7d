"""Looks up a model's objects, and reads the state from which a batch starts."""

import threading

import mujoco
import numpy as np

from zoplan.physics.batch.channels import Channel, object_id, state_part
from zoplan.physics.batch.mujoco_fields import fields_for, read_channel
from zoplan.physics.model.state import FULL_STATE, state_slices
from zoplan.physics.quiet import quiet_mujoco

_STAGE = mujoco.mjtStage


class StateReader:
    """Reads channels off single states with MuJoCo. Any thread may call it.

    It serves one model, and any other that differs from it only in its parameters.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._ids: dict[tuple[str, str | int], int] = {}
        self._slices: dict[str, slice] = {}
        self._data: mujoco.MjData | None = None
        self._loaded: tuple[object, object] = (None, None)
        self._stage = int(_STAGE.mjSTAGE_NONE)  # up to which the sensors are computed

    def find(self, model: mujoco.MjModel, kind: str, name: str | int) -> int:
        """Return `object_id`, from a cache, since costs ask for the same names at every tick."""
        if (kind, name) not in self._ids:
            self._ids[kind, name] = object_id(model, kind, name)
        return self._ids[kind, name]

    def read(self, model: mujoco.MjModel, state: np.ndarray, channel: Channel) -> np.ndarray:
        """Return a channel [1, 1, ...] at a flat state, which nobody may change afterwards."""
        if channel.is_state:
            self._slices = self._slices or state_slices(model)
            whole = state[self._slices.get(channel.attribute, slice(0))]
            return whole[None, None, state_part(model, channel)].copy()
        with self._lock:
            data = self._load(model, state)
            if channel.kind == "sensor" and model.sensor_needstage[channel.id] > self._stage:
                self._compute_sensors(model, data, model.sensor_needstage[channel.id])
            fields = {name: getattr(data, name)[None, None] for name in fields_for(channel)}
            return read_channel(model, fields, channel).copy()

    def _load(self, model: mujoco.MjModel, state: np.ndarray) -> mujoco.MjData:
        """Return data with the state's poses and velocities, which take microseconds."""
        if self._data is None:
            self._data = mujoco.MjData(model)
        data = self._data
        if model is not self._loaded[0] or state is not self._loaded[1]:
            mujoco.mj_setState(model, data, state, FULL_STATE)
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            mujoco.mj_comVel(model, data)
            self._loaded = (model, state)
            self._stage = int(_STAGE.mjSTAGE_NONE)
        return data

    def _compute_sensors(self, model: mujoco.MjModel, data: mujoco.MjData, stage: int) -> None:
        """Run `mj_forward` as far as the stage. Only the last one solves the constraints."""
        with quiet_mujoco():
            if stage == _STAGE.mjSTAGE_ACC:
                mujoco.mj_forward(model, data)
            else:
                mujoco.mj_fwdPosition(model, data)
                mujoco.mj_sensorPos(model, data)
                mujoco.mj_fwdVelocity(model, data)
                mujoco.mj_sensorVel(model, data)
        self._stage = max(stage, int(_STAGE.mjSTAGE_VEL))
