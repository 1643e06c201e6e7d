"""The paths that the plan and some samples would take, as lines in the scene."""

import itertools
import time

import mujoco
import numpy as np

from zoplan.app.viewer.messages import Futures
from zoplan.physics.model.mocap import step_along
from zoplan.physics.model.state import FULL_STATE
from zoplan.physics.quiet import quiet_mujoco

_BEST = (1.0, 0.1, 0.6, 1.0)
_SAMPLED = (0.2, 0.9, 1.0, 1.0)
_MOST_BODIES = 4
_SEGMENTS = 12
# Traces take at most this share of a core, so those of a large model are renewed less often.
_SHARE = 0.05
_THICKNESS = 0.0022  # the width of the plan's line, as a share of the camera's distance
_UPRIGHT = np.eye(3).ravel()


class Traces:
    """Rolls the futures out on MuJoCo, and follows the ends of the robot's limbs."""

    def __init__(self, model: mujoco.MjModel) -> None:
        moves = np.flatnonzero(model.body_weldid[model.geom_bodyid] > 0)
        last_geoms = dict(zip(model.body_weldid[model.geom_bodyid[moves]], moves, strict=True))
        parents = set(model.body_weldid[model.body_parentid[list(last_geoms)]])
        self._geoms = [g for body, g in last_geoms.items() if body not in parents][:_MOST_BODIES]
        self._shown: Futures | None = None
        self._data: mujoco.MjData | None = None
        self._lines: list[tuple[float, mujoco.MjvGeom]] = []
        self._due = 0.0

    def lines(
        self, futures: Futures, model: mujoco.MjModel, now: float, scale: float
    ) -> list[mujoco.MjvGeom]:
        """Return the lines that still lie ahead, for the newest futures that there was time for."""
        if futures is not self._shown and time.monotonic() >= self._due:
            began = time.thread_time()
            self._shown = futures
            self._lines = []
            for number, controls in enumerate(futures.controls):
                colour, width = (_SAMPLED, 0.4 * _THICKNESS) if number else (_BEST, _THICKNESS)
                points = self._points(futures, controls, model)
                for (_, starts), (reached, ends) in itertools.pairwise(points):
                    pairs = zip(starts, ends, strict=True)
                    self._lines += [(reached, _line(a, b, width * scale, colour)) for a, b in pairs]
            self._due = time.monotonic() + (time.thread_time() - began) * (1 / _SHARE - 1)
        return [line for reached, line in self._lines if reached > now]

    def _points(
        self, futures: Futures, controls: np.ndarray, model: mujoco.MjModel
    ) -> list[tuple[float, np.ndarray]]:
        """Return times with the geoms' positions at each, up to where the sample diverges."""
        if self._data is None or self._data.model is not model:
            self._data = mujoco.MjData(model)
        data = self._data
        substeps = round(futures.dt / model.opt.timestep)
        points = []
        mujoco.mj_setState(model, data, futures.start, FULL_STATE)
        path = futures.mocap
        with quiet_mujoco():
            for stretch in [controls[:0], *np.array_split(controls, min(_SEGMENTS, len(controls)))]:
                before = data.time
                for ctrl in stretch:
                    data.ctrl = ctrl
                    path = step_along(path, mujoco.mj_step, model, data, substeps)
                if data.time < before + (len(stretch) - 0.5) * futures.dt:  # MuJoCo has reset it
                    break
                mujoco.mj_kinematics(model, data)
                points.append((data.time, data.geom_xpos[self._geoms]))
        return points


def marker(
    kind: mujoco.mjtGeom, size: float, place: np.ndarray, rgba: tuple[float, ...]
) -> mujoco.MjvGeom:
    """Return a shape to add to the scene."""
    geom = mujoco.MjvGeom()
    mujoco.mjv_initGeom(geom, kind, np.array([size] * 3), place, _UPRIGHT, np.array(rgba, "f"))
    geom.emission = 0.6
    return geom


def _line(a: np.ndarray, b: np.ndarray, width: float, rgba: tuple[float, ...]) -> mujoco.MjvGeom:
    geom = marker(mujoco.mjtGeom.mjGEOM_CYLINDER, width, a, rgba)
    mujoco.mjv_connector(geom, mujoco.mjtGeom.mjGEOM_CYLINDER, width, a, b)
    return geom
