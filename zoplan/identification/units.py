"""Names a log's times and angles if they are in other units than seconds and radians."""

import math

import mujoco
import numpy as np

from zoplan.errors import some
from zoplan.identification.log import Run
from zoplan.physics.model.sensors import SENSOR, Sensors

_LONGEST_INTERVAL = 0.5  # seconds between rows, or else so many of the model's steps:
_MOST_STEPS = 100
_UNITS = {1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_FASTEST_JOINT = 100.0  # rad/s, which a joint without a motor of its own hardly keeps up
_BEYOND_RANGE = 0.5  # radians
_ROWS = 200_000  # that are looked at


def check_units(model: mujoco.MjModel, sensors: Sensors, runs: list[Run]) -> None:
    """Raise a ValueError for times that are not in seconds, or angles that are not in radians."""
    for run in runs:
        steps = np.diff(run.times[:_ROWS])
        if not steps.any():
            raise ValueError("All rows of a log have the same time.")
        interval = float(np.median(steps[steps > 0]))
        if interval > max(_LONGEST_INTERVAL, _MOST_STEPS * model.opt.timestep):
            factor = next((each for each in _UNITS if interval / each < _LONGEST_INTERVAL), 1e9)
            raise ValueError(
                f"A log's rows are {interval:g} s apart, so its times seem to be in"
                f" {_UNITS[factor]}. Divide them by {factor:g}."
            )
    encoders = np.flatnonzero(model.sensor_type == SENSOR.mjSENS_JOINTPOS.value).tolist()
    in_degrees = [
        repr(sensors.names[sensor])
        for sensor in encoders
        if sensors.is_angle[model.sensor_adr[sensor]]
        and any(_is_in_degrees(model, sensor, run) for run in runs)
    ]
    if in_degrees:
        raise ValueError(
            f"The readings of {some(in_degrees)} are too large for radians, and seem to be in"
            " degrees. Multiply the angles and their velocities by pi / 180."
        )


def _is_in_degrees(model: mujoco.MjModel, sensor: int, run: Run) -> bool:
    angles = run.values[:_ROWS, model.sensor_adr[sensor]]
    times = run.times[:_ROWS][np.isfinite(angles)]
    angles = angles[np.isfinite(angles)]
    if len(angles) < 2:
        return False
    joint = model.sensor_objid[sensor]
    if model.jnt_limited[joint]:
        low, high = model.jnt_range[joint] + [-_BEYOND_RANGE, _BEYOND_RANGE]
        least, most = np.percentile(angles, [1, 99])
        is_wrapped = least >= -math.pi - 0.01 and most <= math.tau + 0.01
        fits_in_degrees = low <= math.radians(least) and math.radians(most) <= high
        return not (is_wrapped or (low <= least and most <= high)) and fits_in_degrees
    turns = np.abs(np.diff(angles))
    if np.abs(angles).max() <= math.tau + 0.01:  # the encoder may wrap
        turns = np.minimum(turns, np.abs(math.tau - turns))
    speeds = turns / np.diff(times).clip(1e-4)
    # A wheel or a rotor may be that fast, but it does not stay within a few turns' degrees.
    return bool(np.percentile(speeds, 95) > _FASTEST_JOINT and np.ptp(angles) < 4 * 360)
