"""What the late sensors saw at earlier times, kept as part of the filter's belief.

Each kept moment adds their true values to the belief, together with their covariance with the
state. A reading that arrives late then corrects the present state at once, and the filter need not
run again from when it was taken. The method is known as stochastic cloning.
"""

import bisect
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.model.sensors import Sensors

_MOST_MOMENTS = 24
_MOST_ENTRIES = 256  # of all moments together, though four moments are always kept
_SPAN = 1.25  # of the longest delay


class Places(NamedTuple):
    """Where the belief holds each entry of `sensordata`.

    A late reading is interpolated between two entries of the belief. The weight is the later one's.
    """

    earlier: np.ndarray
    later: np.ndarray
    share: np.ndarray


class LateSensors:
    """Keeps track of the moments in a belief of the form: state, moments, present sensors.

    Attributes:
        times: Those of the kept moments, oldest first.
    """

    def __init__(self, model: mujoco.MjModel, sensors: Sensors, state_size: int) -> None:
        self._delays = model.sensor_delay.copy()
        self._sensors = sensors
        self._state_size = state_size
        self._entries = np.flatnonzero(self._delays[sensors.owner] > 0)
        self._span = _SPAN * self._delays.max(initial=0.0)
        moments = max(4, min(_MOST_MOMENTS, _MOST_ENTRIES // max(1, len(self._entries))))
        self._spacing = self._span / moments
        self.times: list[float] = []

    def places(self, now: float, arrived: np.ndarray) -> Places:
        """Return where the belief holds the readings that have `arrived`, a mask of the sensors."""
        width = len(self._entries)
        present = self._state_size + width * len(self.times) + np.arange(self._sensors.size)
        places = Places(present, present.copy(), np.zeros(len(present)))
        if not self.times:
            return places
        times = [*self.times, now]
        for sensor in np.flatnonzero(arrived & (self._delays > 0)).tolist():
            part = self._sensors.parts[sensor]
            taken = max(now - self._delays[sensor], times[0])
            moment = min(bisect.bisect(times, taken), len(self.times)) - 1
            first = self._state_size + moment * width + np.searchsorted(self._entries, part.start)
            places.earlier[part] = first + np.arange(part.stop - part.start)
            if moment + 1 < len(self.times):
                places.later[part] = places.earlier[part] + width
            interval = max(times[moment + 1] - times[moment], 1e-12)
            places.share[part] = (taken - times[moment]) / interval
        return places

    def kept_entries(self, now: float) -> np.ndarray | None:
        """Move on, and return which entries of the belief stay. None stands for the state alone."""
        width = len(self._entries)
        if not width:
            return None
        present = self._state_size + width * len(self.times)
        expired = max(0, bisect.bisect(self.times, now - self._span) - 1)
        kept = [np.arange(self._state_size), np.arange(self._state_size + expired * width, present)]
        del self.times[:expired]
        if not self.times or now - self.times[-1] >= self._spacing:
            self.times.append(now)
            kept.append(present + self._entries)
        return np.concatenate(kept)
