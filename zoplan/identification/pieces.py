"""Cuts logs into short pieces, each of which is predicted from a start of its own.

A whole swing or fall is chaotic, so no model could follow it. This is multiple shooting.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.identification.log import Run
from zoplan.physics.compiled.model.pairs import pair_count
from zoplan.physics.model.sensors import Sensors

_PIECE_SECONDS = 0.5
_PIECE_SECONDS_WITH_CONTACTS = 0.3
_LEAST_STEPS = 10
_WHOLE_SECONDS = 1.25  # a log that is no longer, such as one toss, stays whole
_PER_STRETCH = 3  # lengths of a piece
_MOST_OVERLAP = 3  # pieces that cover one moment
_LEFT_OUT = 5  # one stretch in so many
_MOST_READINGS = 20  # of one sensor in one piece


class Span(NamedTuple):
    """A part of run number `run`, from the time of one of its rows on."""

    run: int
    row: int
    steps: int
    is_left_out: bool


@dataclass(frozen=True, eq=False)
class Readings:
    """K readings of each sensor in each of B pieces.

    Attributes:
        values: NaN where a piece has fewer, [B, K, nsensordata].
        steps: When each was taken, in physics steps from the piece's start, [B, K, nsensordata].
    """

    values: np.ndarray
    steps: np.ndarray


def cut(model: mujoco.MjModel, runs: list[Run], most_steps: int) -> list[Span]:
    """Return spans from all over the runs, with about `most_steps` physics steps at most.

    The runs are cut into stretches, and some whole stretches are left out of the fit. Within a
    stretch the spans overlap, as far as the steps allow.
    """
    timestep = model.opt.timestep
    seconds = _PIECE_SECONDS_WITH_CONTACTS if pair_count(model, model.ngeom) else _PIECE_SECONDS
    steps = max(round(seconds / timestep), _LEAST_STEPS)
    seconds = steps * timestep
    total = sum(run.times[-1] for run in runs) / timestep
    stride = seconds / min(max(most_steps // max(total, 1), 1), _MOST_OVERLAP)
    # A short log gets short stretches, so that one of them can be left out.
    per_stretch = min(max(total // (_LEFT_OUT * steps), 1), _PER_STRETCH)
    stretches = []
    for number, run in enumerate(runs):
        duration = run.times[-1]
        if duration <= _WHOLE_SECONDS:
            stretches.append([(number, 0, math.floor(duration / timestep + 1e-6))])
            continue
        for begin in np.arange(0, duration - seconds + timestep, per_stretch * seconds):
            last = min(begin + per_stretch * seconds, duration) - seconds
            begins = np.arange(begin, last + timestep, stride)
            rows = np.unique(np.searchsorted(run.times[:-1], begins - 1e-9))
            stretches.append([(number, row, steps) for row in rows.tolist()])
    stretches = [each for each in stretches if each and each[0][2] >= 2]
    needed = sum(span[2] for stretch in stretches for span in stretch)
    if needed > most_steps:
        count = max(_LEFT_OUT, round(len(stretches) * most_steps / needed))
        kept = np.unique(np.linspace(0, len(stretches) - 1, count).round().astype(int))
        stretches = [stretches[number] for number in kept.tolist()]
    first_left_out = min(_LEFT_OUT // 2, len(stretches) - 1)
    return [
        Span(*span, is_left_out=number % _LEFT_OUT == first_left_out)
        for number, stretch in enumerate(stretches)
        for span in stretch
    ]


def gather_readings(
    model: mujoco.MjModel, sensors: Sensors, runs: list[Run], spans: list[Span]
) -> Readings:
    """Return readings from all along each span."""
    shape = (len(spans), _MOST_READINGS, sensors.size)
    values = np.full(shape, np.nan)
    steps = np.ones(shape)
    timestep = model.opt.timestep
    for piece, span in enumerate(spans):
        run = runs[span.run]
        for part, delay in zip(sensors.parts, model.sensor_delay, strict=True):
            begin = run.times[span.row] + delay
            ends = begin + timestep * np.array([1 - 1e-3, span.steps + 1e-3])
            first, last = np.searchsorted(run.times, ends)
            rows = first + np.flatnonzero(np.isfinite(run.values[first:last, part.start]))
            if len(rows) > _MOST_READINGS:
                rows = rows[np.linspace(0, len(rows) - 1, _MOST_READINGS).round().astype(int)]
            values[piece, : len(rows), part] = run.values[rows, part]
            taken = ((run.times[rows] - begin) / timestep).clip(1, span.steps)
            steps[piece, : len(rows), part] = taken[:, None]
    return Readings(values, steps)


def mean_commands(run: Run, begin: float, timestep: float, steps: int) -> np.ndarray:
    """Return the mean command during each of so many physics steps, [steps, nu]."""
    edges = begin + timestep * np.arange(steps + 1)
    first = max(0, np.searchsorted(run.times, edges[0], "right") - 1)
    last = max(first + 1, np.searchsorted(run.times, edges[-1]))
    times = run.times[first:last]
    ctrl = run.ctrl[first:last]
    areas = np.vstack([0 * ctrl[:1], np.cumsum(ctrl[:-1] * np.diff(times)[:, None], axis=0)])
    rows = (np.searchsorted(times, edges, "right") - 1).clip(0)
    return np.diff(areas[rows] + ctrl[rows] * (edges - times[rows])[:, None], axis=0) / timestep
