"""Finds the pose that explains the readings of encoders, cameras and the like."""

import mujoco
import numpy as np

from zoplan.physics.model.sensors import Sensors
from zoplan.physics.quiet import quiet_mujoco

_ITERATIONS = 30
_NUDGE = 1e-6
_LONGEST_STEP = 1.0  # radians. Translations are linear, and may be of any length
_SETTLED = 1e-6


class PoseSolver:
    """Gauss-Newton on a model without delays. What the readings leave open stays as it was.

    Args:
        lengths: A large move of each degree of freedom, [nv].
        data: Gives the poses of the mocap bodies. The solver keeps it for itself.
    """

    def __init__(
        self, model: mujoco.MjModel, sensors: Sensors, lengths: np.ndarray, data: mujoco.MjData
    ) -> None:
        self._model = model
        self._sensors = sensors
        self._lengths = lengths
        self._data = data

    def solve(self, guess: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return qpos for the values [nsensordata], of which NaN stands for no reading.

        Also return the information matrix [nv, nv] of its errors.
        """
        model = self._model
        sensors = self._sensors
        used = np.isfinite(values) & sensors.is_of_pose[sensors.owner]
        qpos = guess.copy()
        # An encoder tells its joint's position outright, with the number of turns.
        encoders = used & sensors.is_encoder
        joints = model.sensor_objid[sensors.owner[encoders]]
        qpos[model.jnt_qposadr[joints]] = (values - sensors.offsets)[encoders]
        if (encoders == used).all():
            precisions = np.bincount(
                model.jnt_dofadr[joints], sensors.noise[used] ** -2.0, model.nv
            )
            return qpos, np.diag(precisions)
        damping = np.diag(1 / self._lengths**2)
        is_turn = self._lengths == 1.0
        with quiet_mujoco():
            for _ in range(_ITERATIONS):
                sensed = self._sensed(qpos)
                residuals = (sensors.residuals(values, sensed) / sensors.noise)[used]
                slopes = (self._slopes(qpos, sensed) / sensors.noise[:, None])[used]
                information = slopes.T @ slopes
                step = np.linalg.solve(information + damping, slopes.T @ residuals)
                turn = np.abs(step[is_turn]).max(initial=_LONGEST_STEP)
                mujoco.mj_integratePos(model, qpos, step, _LONGEST_STEP / turn)
                if np.abs(step).max() < _SETTLED:
                    break
        return qpos, information

    def _slopes(self, qpos: np.ndarray, sensed: np.ndarray) -> np.ndarray:
        """Return how the sensors change with the pose, [nsensordata, nv]."""
        columns = []
        for direction in np.eye(self._model.nv):
            moved = qpos.copy()
            mujoco.mj_integratePos(self._model, moved, direction, _NUDGE)
            columns.append((self._sensed(moved) - sensed) / _NUDGE)
        return np.array(columns).T

    def _sensed(self, qpos: np.ndarray) -> np.ndarray:
        model, data = self._model, self._data
        data.qpos = qpos
        stages = (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_camlight, mujoco.mj_tendon)
        for stage in (*stages, mujoco.mj_transmission, mujoco.mj_sensorPos):
            stage(model, data)
        return data.sensordata + self._sensors.offsets
