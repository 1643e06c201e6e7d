"""`zoplan replay --view`: a recording in the window, over and over."""

import time

import mujoco
import numpy as np

from zoplan.app.media.video import FRAMES_PER_SECOND, MAX_SECONDS, frame_rows
from zoplan.app.viewer.messages import Frame, Scene, Tick
from zoplan.app.viewer.planner_connection import PlannerConnection
from zoplan.physics.model.state import State, StatePacker
from zoplan.recording.reader import Recording

_MOST_TICKS = 1000


def play(recording: Recording, model: mujoco.MjModel, port: int) -> None:
    """Play a recording in the window until Ctrl-C."""
    playback = Playback(recording, model)
    header = recording.header
    scene = Scene(header["task"], header["control_dt"], model, length=playback.length)
    with PlannerConnection(scene, playback, port) as link:
        while True:
            link.serve(time.monotonic() + 1)


class Playback:
    """Plays a recording. Every public method is an action that the window may request."""

    def __init__(self, recording: Recording, model: mujoco.MjModel) -> None:
        self._recording = recording
        self._packer = StatePacker(model)
        self._rows = frame_rows(recording, MAX_SECONDS[".mp4"])
        self.length = len(self._rows) / FRAMES_PER_SECOND
        self._position = 0.0
        self._is_paused = False
        self._clock = time.monotonic()
        self._shown = -np.inf

    def frame(self) -> Frame:
        """Return the frame with the state that is due now."""
        elapsed = time.monotonic() - self._clock
        self._clock = time.monotonic()
        self._position = (self._position + elapsed * (not self._is_paused)) % self.length
        row = self._rows[min(len(self._rows) - 1, int(self._position * FRAMES_PER_SECOND))]
        state = State(**{name: column[row] for name, column in self._recording.states.items()})
        plans = self._recording.plans
        terms = self._recording.terms
        new = np.flatnonzero((self._shown < plans["time"]) & (plans["time"] <= state.time))
        self._shown = state.time
        ticks = [
            Tick(plans["time"][i], plans["seconds"][i], {n: v[i] for n, v in terms.items()})
            for i in new[-_MOST_TICKS:]
        ]
        return Frame(self._packer.flatten(state), self._is_paused, ticks, position=self._position)

    def pause(self, is_paused: bool) -> None:
        """Pause or resume the playback."""
        self._is_paused = is_paused

    def seek(self, seconds: float) -> None:
        """Go to that time from the start."""
        self._position = min(max(0.0, seconds), self.length - 1e-6)

    def reset(self) -> None:
        """Go to the start."""
        self.seek(0.0)
