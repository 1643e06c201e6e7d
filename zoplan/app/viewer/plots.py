"""The last seconds of each cost term, and of the tick times against their deadline."""

import math
import time

import numpy as np
from mujoco.studio.dear_imgui import dear_imgui as imgui
from mujoco.studio.implot import implot

from zoplan.app.viewer.window_connection import WindowConnection
from zoplan.text import printable

WIDTH = 300
_HEIGHT, _POINTS, _RENEW_SECONDS = 90, 125, 0.1
_FLAGS = int(implot.Flags.CanvasOnly) | int(implot.Flags.NoInputs)
_FIT = int(implot.AxisFlags.AutoFit)
_TIME_AXIS = _FIT | int(implot.AxisFlags.NoDecorations)


class Plots:
    """Each point is the highest of a few ticks, so that no overrun is hidden."""

    def __init__(self, connection: WindowConnection) -> None:
        self._connection, self._due = connection, 0.0
        self._times: list[float] = []
        self._series: list[tuple[str, list[float]]] = []

    def build(self) -> None:
        """Submit one frame's plots."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _RENEW_SECONDS
            self._renew()
        deadline, times = 1000 * self._connection.scene.period, self._times
        for number, (title, values) in enumerate(self._series):
            imgui.TextUnformatted(title)
            if not implot.BeginPlot(f"##{number}", imgui.Vec2(-1, _HEIGHT), _FLAGS):
                continue
            implot.SetupAxes("", "", _TIME_AXIS, _FIT if number else 0)
            if number == 0:
                top = 1.15 * max(deadline, *values)
                implot.SetupAxisLimits(implot.Axis.Y1, 0, top, implot.Cond.Always)
            implot.PlotLine("value", times, values)
            if number == 0:
                implot.PlotLine("deadline", [times[0], times[-1]], [deadline, deadline])
            implot.EndPlot()

    def _renew(self) -> None:
        ticks, self._series = tuple(self._connection.ticks), []
        if not ticks:
            return
        starts = np.arange(0, len(ticks), math.ceil(len(ticks) / _POINTS))
        self._times = [ticks[start].time for start in starts]
        spent, deadline = (
            [1000 * tick.seconds for tick in ticks],
            1000 * self._connection.scene.period,
        )
        columns = [(f"tick: median {np.median(spent):.1f} of {deadline:g} ms", spent)]
        for name, last in ticks[-1].terms.items():
            values = [tick.terms.get(name, math.nan) for tick in ticks]
            columns.append((f"{printable(name)}: {last:.4g}", values))
        for title, values in columns:
            finite = np.nan_to_num(values, nan=math.nan, posinf=math.nan, neginf=math.nan)
            self._series.append((title, np.fmax.reduceat(finite, starts).tolist()))
