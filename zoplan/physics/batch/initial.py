"""Quantities at the state from which a batch starts, which costs read as `traj.initial`."""

import functools
import threading

import mujoco
import numpy as np

from zoplan.physics.batch.channels import Channel, state_part
from zoplan.physics.batch.mujoco_fields import fields_for, read_channel
from zoplan.physics.model.state import FULL_STATE, state_slices
from zoplan.physics.quiet import quiet_mujoco


class StateReader:
    """Reads channels off single states with MuJoCo. Any thread may call it."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model
        self._lock = threading.Lock()
        self._loaded: np.ndarray | None = None
        self._has_sensors = False

    @functools.cached_property
    def _data(self) -> mujoco.MjData:
        return mujoco.MjData(self._model)

    @functools.cached_property
    def _slices(self) -> dict[str, slice]:
        return state_slices(self._model)

    def read(self, state: np.ndarray, channel: Channel) -> np.ndarray:
        """Return a channel [1, 1, ...] at a flat state, which nobody may change afterwards."""
        if channel.is_state:
            whole = state[self._slices.get(channel.attribute, slice(0))]
            return whole[None, None, state_part(self._model, channel)].copy()
        with self._lock:
            self._load(state, with_sensors=channel.kind == "sensor")
            fields = {name: getattr(self._data, name)[None, None] for name in fields_for(channel)}
            return read_channel(self._model, fields, channel).copy()

    def _load(self, state: np.ndarray, with_sensors: bool) -> None:
        """Compute the poses and velocities. Sensors take all of `mj_forward`, which is slower."""
        model, data = self._model, self._data
        if state is not self._loaded:
            mujoco.mj_setState(model, data, state, FULL_STATE)
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            mujoco.mj_comVel(model, data)
            self._loaded = state
            self._has_sensors = False
        if with_sensors and not self._has_sensors:
            with quiet_mujoco():
                mujoco.mj_forward(model, data)
            self._has_sensors = True
