"""Velocities that are estimated from a real log's positions, beside those that it has measured."""

from pathlib import Path

import mujoco
import numpy as np
import tyro

import zoplan
from benchmarks.common import print_table
from zoplan.app.logs.log_files import read_logs
from zoplan.physics.model.mjcf import read_spec


def main(model: Path, log: Path, /, columns: tuple[str, ...] = ()) -> None:
    """Print the root mean square differences from each `jointvel` sensor's readings.

    The model and the log are as `zoplan identify` takes them. The model may be a fitted one.
    """
    spec = read_spec(model)
    run = read_logs(spec, [log], columns)[0]
    compiled = spec.compile()
    sensors = {name: compiled.sensor(name) for name in run.readings}
    kinds = mujoco.mjtSensor
    encoders = {s.objid[0]: name for name, s in sensors.items() if s.type == kinds.mjSENS_JOINTPOS}
    estimator = zoplan.Estimator(compiled)
    estimates = []
    for row, time in enumerate(run.times):
        readings = {name: run.readings[name][row] for name in encoders.values()}
        estimates.append(estimator.update(time, readings, run.ctrl[max(0, row - 1)]).qvel)
    rows = []
    for name, sensor in sensors.items():
        if sensor.type == kinds.mjSENS_JOINTVEL:
            measured = run.readings[name][1:, 0]
            estimated = np.array(estimates)[1:, compiled.jnt_dofadr[sensor.objid[0]]]
            differenced = np.diff(run.readings[encoders[sensor.objid[0]]][:, 0]) / np.diff(
                run.times
            )
            series = (measured, estimated - measured, differenced - measured)
            rows.append([name, *(f"{np.sqrt(np.mean(each**2)):.3f}" for each in series)])
    print_table(("Sensor", "Its readings", "Estimator", "Plain differences"), rows)


if __name__ == "__main__":
    tyro.cli(main)
