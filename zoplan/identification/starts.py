"""Estimates the state in which each piece of a log begins, and how uncertain that is.

Where quick sensors tell the whole pose, a curve through a few rows gives the start. It needs no
model, and works at a log's very beginning. Otherwise the Kalman filter runs up to the piece.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.estimation.command_history import first_command
from zoplan.estimation.filter.kalman import KalmanFilter
from zoplan.estimation.filter.motion_space import MotionSpace
from zoplan.estimation.filter.poses import PoseSolver
from zoplan.estimation.filter.sensing import without_delays
from zoplan.identification.log import Run
from zoplan.identification.pieces import Span
from zoplan.physics.model.sensors import Sensors
from zoplan.physics.model.state import StatePacker, initial_data

_ROWS = 7  # through which the curve goes
_LONGEST_CURVE = 0.1  # seconds
_LEAST_SHARE = 0.8  # of the quickest sensor's readings, that a sensor of the curve must have
_DETERMINED = 0.05  # the deviation of a position that counts as known, in large moves
# The factors for a start's deviations. A fit must not explain the model's errors by bending the
# starts, and a filter on a rough model is too sure of itself.
_CURVE_DOUBT = 0.5
_FILTER_DOUBT = 2.0
_LEAD_IN = 1.5  # seconds for which the filter runs before a piece
_FILTER_INTERVAL = 0.0035  # seconds. The filter skips rows that come more often


class Start(NamedTuple):
    """A motion [nq + nv + na], and a square root of the covariance of its errors."""

    motion: np.ndarray
    factor: np.ndarray
    is_filtered: bool = False


def estimate_starts(
    model: mujoco.MjModel,
    sensors: Sensors,
    runs: list[Run],
    spans: list[Span],
    advance: Callable[[], None],
) -> list[Start]:
    """Return a start for each span, and call `advance` after each."""
    prompt = without_delays(model)
    space = MotionSpace(prompt)
    poses = PoseSolver(prompt, sensors, space.lengths, initial_data(prompt))
    is_prompt = (sensors.is_of_pose & (model.sensor_delay == 0))[sensors.owner]
    guess = initial_data(model).qpos
    kalman = None
    starts = []
    for number, own in itertools.groupby(spans, lambda span: span.run):
        run = runs[number]
        counts = is_prompt * np.isfinite(run.values[:10_000]).sum(axis=0)
        entries = counts > _LEAST_SHARE * counts.max()
        rows = np.flatnonzero(np.isfinite(run.values[:, entries]).all(axis=1))
        is_direct = not model.na and _tells_the_pose(run, rows, entries, poses, guess, space)
        for first, span in zip(itertools.chain([True], itertools.repeat(False)), own, strict=False):
            if is_direct:
                starts.append(_from_curve(prompt, poses, guess, run, rows, entries, span.row))
            else:
                kalman = kalman or KalmanFilter(model, StatePacker(model).pack(initial_data(model)))
                starts.append(_from_filter(model, kalman, run, span.row, is_new_run=first))
            advance()
    return starts


def _tells_the_pose(
    run: Run,
    rows: np.ndarray,
    entries: np.ndarray,
    poses: PoseSolver,
    guess: np.ndarray,
    space: MotionSpace,
) -> bool:
    if len(rows) < _ROWS or not entries.any():
        return False
    if np.median(np.diff(run.times[rows])) * _ROWS > _LONGEST_CURVE:
        return False
    information = poses.solve(guess, np.where(entries, run.values[rows[0]], np.nan))[1]
    scaled = information * space.lengths * space.lengths[:, None]
    return bool(np.linalg.eigvalsh(scaled)[0] > _DETERMINED**-2)


def _from_curve(
    model: mujoco.MjModel,
    poses: PoseSolver,
    guess: np.ndarray,
    run: Run,
    rows: np.ndarray,
    entries: np.ndarray,
    row: int,
) -> Start:
    """Fit a parabola to the poses of the `rows` that are nearest to `row`."""
    first = min(max(0, int(np.searchsorted(rows, row)) - _ROWS // 2), len(rows) - _ROWS)
    near = rows[first : first + _ROWS]
    times = run.times[near] - run.times[row]
    readings = np.where(entries, run.values[near], np.nan)
    centre, information = poses.solve(guess, readings[np.abs(times).argmin()])
    moves = np.empty((_ROWS, model.nv))
    for move, values in zip(moves, readings, strict=True):
        mujoco.mj_differentiatePos(model, move, 1.0, centre, poses.solve(centre, values)[0])
    is_hinge = model.jnt_type[model.dof_jntid] == mujoco.mjtJoint.mjJNT_HINGE.value
    moves[:, is_hinge] = (moves[:, is_hinge] + math.pi) % math.tau - math.pi
    weights = np.linalg.pinv(np.vander(times, 3, increasing=True))
    place, qvel, _ = coefficients = weights @ moves
    mujoco.mj_integratePos(model, centre, place, 1.0)
    misses = moves - np.vander(times, 3, increasing=True) @ coefficients
    variances = np.linalg.pinv(information).diagonal() + np.square(misses).sum(axis=0) / (_ROWS - 3)
    deviations = np.outer(np.linalg.norm(weights[:2], axis=1), np.sqrt(variances))
    return Start(np.concatenate([centre, qvel]), _CURVE_DOUBT * np.diag(deviations.ravel()))


def _from_filter(
    model: mujoco.MjModel, kalman: KalmanFilter, run: Run, row: int, is_new_run: bool
) -> Start:
    """Run the filter on from where it is, or from a little before `row`."""
    begin = run.times[row] - _LEAD_IN
    if is_new_run or kalman.time is None or kalman.time < begin:
        first = int(np.searchsorted(run.times, begin))
        data = initial_data(model)
        data.ctrl = run.ctrl[first] if first else data.ctrl
        packer = StatePacker(model)
        flat = packer.pack(data)
        if model.nu:
            flat[packer.slices["ctrl"]] = first_command(model, flat, data)
        kalman.restart(flat)
    else:
        first = int(np.searchsorted(run.times, kalman.time, "right"))
    had_values = np.zeros(run.values.shape[1], bool)
    for now in range(first, row + 1):
        time = run.times[now]
        has_values = np.isfinite(run.values[now])
        is_due = kalman.time is None or time >= kalman.time + _FILTER_INTERVAL
        if is_due or now == row or (has_values > had_values).any():
            kalman.update(time, run.values[now])
            had_values = has_values
        kalman.commands.add(time, run.ctrl[now])
    count = kalman.space.dimension
    variances, directions = np.linalg.eigh(kalman.covariance[:count, :count])
    factor = _FILTER_DOUBT * directions * np.sqrt(variances.clip(1e-18))
    return Start(kalman.present_motion(), factor, is_filtered=True)
