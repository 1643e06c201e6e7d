"""Plots the last seconds of a control with its plan, of the tick times, and of each cost term."""

import math
import time

import numpy as np
from mujoco.studio.dear_imgui import dear_imgui as imgui
from mujoco.studio.implot import implot

from zoplan.app.viewer.messages import Tick
from zoplan.app.viewer.window_connection import WindowConnection
from zoplan.physics.model.names import control_names
from zoplan.text import printable

WIDTH = 300
_HEIGHT = 90
_POINTS = 125
_RENEW_SECONDS = 0.1
_FLAGS = int(implot.Flags.CanvasOnly) | int(implot.Flags.NoInputs)
_FIT = int(implot.AxisFlags.AutoFit)
_TIME_AXIS = _FIT | int(implot.AxisFlags.NoDecorations)


class Plots:
    """The plots. Each point is the highest of a few ticks, so that no overrun is hidden."""

    def __init__(self, connection: WindowConnection) -> None:
        self._connection = connection
        self._due = 0.0
        self._times: list[float] = []
        self._series: list[tuple[str, list[float]]] = []
        self._names = control_names(connection.scene.model)
        self._control = 0
        self._controls: dict[str, tuple[list[float], list[float]]] = {}

    def build(self) -> None:
        """Submit one frame's plots."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _RENEW_SECONDS
            self._renew()
        if self._controls:
            self._build_control()
        deadline = 1000 * self._connection.scene.period
        times = self._times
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

    def _build_control(self) -> None:
        imgui.TextUnformatted(printable(self._names[self._control]) + ": executed, then planned")
        if len(self._names) > 1:
            imgui.SetNextItemWidth(-1)
            last = len(self._names) - 1
            flags = int(imgui.SliderFlags.AlwaysClamp)
            _, self._control = imgui.SliderInt(
                "##which", self._control, 0, last, "control %d", flags
            )
        if implot.BeginPlot("##control", imgui.Vec2(-1, _HEIGHT), _FLAGS):
            values = [value for _, line in self._controls.values() for value in line]
            margin = 0.1 * (max(values) - min(values)) or 1.0  # a control is often at its limits
            # Automatic limits lag by a frame, in which a slow browser's lines would leave the view.
            times = [time for line, _ in self._controls.values() for time in line]
            implot.SetupAxes("", "", int(implot.AxisFlags.NoDecorations), 0)
            implot.SetupAxisLimits(implot.Axis.X1, min(times), max(times), implot.Cond.Always)
            ends = (min(values) - margin, max(values) + margin)
            implot.SetupAxisLimits(implot.Axis.Y1, *ends, implot.Cond.Always)
            for name, line in self._controls.items():
                implot.PlotLine(name, *line)
            implot.EndPlot()

    def _renew_control(self, ticks: tuple[Tick, ...]) -> None:
        """Update the control's lines: the plan, and what was executed in the last two horizons."""
        planned = self._connection.frame.planned
        if planned is None:
            return
        times, controls = planned
        column = self._control
        since = times[0] - 2 * np.ptp(times)
        past = [t for t in ticks if t.time >= since]
        self._controls = {
            "executed": ([t.time for t in past], [float(t.ctrl[column]) for t in past]),
            "planned": (times.tolist(), controls[:, column].tolist()),
        }

    def _renew(self) -> None:
        ticks = tuple(self._connection.ticks)
        self._series = []
        if not ticks:
            return
        self._renew_control(ticks)
        starts = np.arange(0, len(ticks), math.ceil(len(ticks) / _POINTS))
        self._times = [ticks[start].time for start in starts]
        spent = [1000 * tick.seconds for tick in ticks]
        deadline = 1000 * self._connection.scene.period
        columns = [(f"tick: median {np.median(spent):.1f} of {deadline:g} ms", spent)]
        for name, last in ticks[-1].terms.items():
            values = [tick.terms.get(name, math.nan) for tick in ticks]
            columns.append((f"{printable(name)}: {last:.4g}", values))
        for title, values in columns:
            finite = np.nan_to_num(values, nan=math.nan, posinf=math.nan, neginf=math.nan)
            self._series.append((title, np.fmax.reduceat(finite, starts).tolist()))
