"""The commands that a filter has been told of, and when they act."""

import bisect

import mujoco
import numpy as np

from zoplan.physics.model.delays import control_delays


class SentCommands:
    """Commands that are each held until the next one. The first has always been sent."""

    def __init__(self, model: mujoco.MjModel, first: np.ndarray) -> None:
        delays = control_delays(model)
        self._groups = [(delay, delays == delay) for delay in np.unique(delays).tolist()]
        longest_buffer = model.actuator_history[:, 0].max(initial=0) * model.opt.timestep
        self._memory = float(longest_buffer) + model.opt.timestep
        self._timestep = model.opt.timestep
        self._times = [-np.inf]
        self._values = [first]

    @property
    def last(self) -> np.ndarray:
        """The newest command, [nu]."""
        return self._values[-1]

    def add(self, time: float, ctrl: np.ndarray) -> None:
        """Note a command [nu] that is in force from `time` on, which is not before the last one."""
        if ctrl.tobytes() != self.last.tobytes():
            self._times.append(max(time, self._times[-1]))
            self._values.append(ctrl)

    def forget_before(self, time: float) -> None:
        """Drop the commands that no step from `time` on can need."""
        unneeded = bisect.bisect(self._times, time - self._memory) - 1
        del self._times[1 : unneeded + 1], self._values[:unneeded]

    def sent_at(self, times: np.ndarray) -> np.ndarray:
        """Return the commands [T, nu] of the physics steps that begin at these times."""
        middles = (times + self._timestep / 2).tolist()
        return np.array([self._values[bisect.bisect(self._times, each) - 1] for each in middles])

    def acting_at(self, times: np.ndarray) -> np.ndarray:
        """Return the controls [T, nu] that have got through the actuators' delays by then."""
        if len(self._groups) == 1:
            return self.sent_at(times - self._groups[0][0]).astype(np.float32)
        ctrl = np.empty((len(times), len(self.last)), np.float32)
        for delay, is_in_group in self._groups:
            np.copyto(ctrl, self.sent_at(times - delay), where=is_in_group)
        return ctrl
