"""Which coordinates of a pose the sensors say nothing about."""

import mujoco
import numpy as np

from zoplan.physics.model.copies import copy_model
from zoplan.physics.model.sensors import Sensors
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_SECONDS = 0.2
_MOST_STEPS = 50
_NUDGE = 1e-4  # of a large move
_LEAST_SIGNAL = 3.0  # standard deviations of all the readings' noise, for a large move
_HIDDEN_SHARE = 0.3  # of a coordinate, which must lie among the moves that give no signal


def unobservable_dofs(
    model: mujoco.MjModel,
    sensors: Sensors,
    used: np.ndarray,
    lengths: np.ndarray,
    state: np.ndarray,
) -> np.ndarray:
    """Return a mask [nv] of the positions that can change without any change of the readings.

    It compares short runs from rest, near the pose of a flat state. `used` masks the sensors.
    """
    model = copy_model(model)
    model.opt.cone = mujoco.mjtCone.mjCONE_ELLIPTIC  # a pyramid's edges would give the heading away
    model.opt.tolerance = 1e-14
    data = mujoco.MjData(model)
    steps = min(_MOST_STEPS, max(2, round(_SECONDS / model.opt.timestep)))
    entries = used[sensors.owner]

    def readings(move: np.ndarray) -> np.ndarray:
        mujoco.mj_setState(model, data, state, FULL_STATE)
        mujoco.mj_integratePos(model, data.qpos, move, 1.0)
        data.qvel = 0
        found = []
        for _ in range(steps):
            mujoco.mj_step(model, data)
            found.append((data.sensordata / sensors.noise)[entries])
        return np.concatenate(found)

    with quiet_mujoco():
        moves = np.diag(_NUDGE * lengths)
        signals = np.nan_to_num([readings(move) - readings(-move) for move in moves]) / (2 * _NUDGE)
    strengths, directions = np.linalg.eigh(signals @ signals.T)
    hidden = directions[:, strengths < _LEAST_SIGNAL**2]
    return np.square(hidden).sum(axis=1) > _HIDDEN_SHARE
