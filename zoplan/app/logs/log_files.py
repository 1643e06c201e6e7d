"""Makes logs of CSV files and recordings, and gives the model the sensors that they need."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import mujoco
import numpy as np

from zoplan.app.logs.csv_table import Heading, Table, read_table
from zoplan.errors import some, unknown
from zoplan.identification.log import Log
from zoplan.physics.model.names import control_names
from zoplan.physics.model.sensors import SENSOR, Sensors
from zoplan.recording.reader import Recording, load_recording

_MCAP = b"\x89MCAP"
_TIME_NAMES = ("time", "t", "timestamp", "stamp")
_DEGREE = math.pi / 180
_FACTORS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "mm": 1e-3, "cm": 1e-2}
_FACTORS |= dict.fromkeys(("deg", "°", "degrees", "deg/s", "°/s"), _DEGREE) | {"rpm": math.tau / 60}
_AXES = {3: "xyz", 4: "wxyz"}
_OF_JOINTS = {"qpos": SENSOR.mjSENS_JOINTPOS, "qvel": SENSOR.mjSENS_JOINTVEL}
# The sensors that stand for a joint's part of a state: the field, a suffix, the kind and the width.
_OF_PLAIN_JOINTS = [(field, "", kind, 1) for field, kind in _OF_JOINTS.items()]
_RECORDED = {
    mujoco.mjtJoint.mjJNT_BALL: [
        ("qpos", "", SENSOR.mjSENS_BALLQUAT, 4),
        ("qvel", "", SENSOR.mjSENS_BALLANGVEL, 3),
    ],
    mujoco.mjtJoint.mjJNT_FREE: [
        ("qpos", ".pos", SENSOR.mjSENS_FRAMEPOS, 3),
        ("qpos", ".quat", SENSOR.mjSENS_FRAMEQUAT, 4),
        ("qvel", ".linvel", SENSOR.mjSENS_FRAMELINVEL, 3),
    ],
}
_LOG = logging.getLogger("zoplan")
# What a column holds: "time", "ctrl" or "sensor", the sensor's name, and the entry.
_Meaning = tuple[str, str, int]


def read_logs(spec: mujoco.MjSpec, paths: Sequence[Path], renamed: Sequence[str]) -> list[Log]:
    """Return the runs in some files. `renamed` holds pairs "COLUMN=NAME".

    The spec gets a sensor for each joint that is logged and has none.
    """
    meanings = _meanings(spec.compile())
    for pair in renamed:
        column, _, name = (Heading.of(part).name for part in pair.rpartition("="))
        if not column:
            raise ValueError(f"--columns takes pairs such as tau1=ctrl.shoulder, not {pair!r}.")
        if name not in meanings:
            raise unknown("name for a column", name, meanings)
        meanings[column] = meanings[name]
    logs = []
    for path in paths:
        with path.open("rb") as file:
            is_recording = file.read(len(_MCAP)) == _MCAP
        recording = load_recording(path) if is_recording else None
        try:
            logs += _of_csv(spec, path, meanings) if recording is None else _of_run(spec, recording)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return logs


def _meanings(model: mujoco.MjModel) -> dict[str, _Meaning]:
    """Return what each name of a column stands for. Later names override earlier ones."""
    meanings: dict[str, _Meaning] = {}
    for control, name in enumerate(control_names(model)):
        for alias in (name, f"ctrl.{name}", f"ctrl.{control}", f"ctrl[{control}]"):
            meanings[alias] = ("ctrl", "", control)
    for joint in map(model.joint, range(model.njnt)):
        if joint.name and joint.type[0] >= mujoco.mjtJoint.mjJNT_SLIDE.value:
            meanings |= {
                f"{k}.{joint.name}": ("sensor", f"{k}.{joint.name}", 0) for k in _OF_JOINTS
            }
    for name, width in zip(Sensors(model).names, model.sensor_dim.tolist(), strict=True):
        for entry in range(width):
            suffixes = [str(entry), *_AXES.get(width, "")[entry : entry + 1]]
            aliases = [f"{name}{mark}{suffix}" for suffix in suffixes for mark in "._ "]
            for alias in [name] if width == 1 else [*aliases, f"{name}[{entry}]"]:
                meanings[alias] = ("sensor", name, entry)
    time: _Meaning = ("time", "", 0)
    return dict.fromkeys(_TIME_NAMES, time) | {Heading.of(n).name: m for n, m in meanings.items()}


def _of_csv(spec: mujoco.MjSpec, path: Path, meanings: Mapping[str, _Meaning]) -> list[Log]:
    table = read_table(
        path, lambda name: meanings.get(name, "-")[0] == "time", meanings.__contains__
    )
    columns: dict[_Meaning, np.ndarray] = {}
    for heading, values in zip(table.headings, table.values.T, strict=True):
        if meanings[heading.name] in columns:
            raise ValueError(f"The column {heading.name!r} repeats what another column holds.")
        columns[meanings[heading.name]] = values * _FACTORS.get(heading.unit, 1.0)
    hint = f" Give --columns COLUMN=NAME for any of: {some(table.ignored, 20)}." * bool(
        table.ignored
    )
    names = list(dict.fromkeys(name for kind, name, _ in columns if kind == "sensor"))
    if not names:
        raise ValueError(f"No column has the name of a sensor, or one like qpos.JOINT.{hint}")
    _add_joint_sensors(spec, names)
    model = spec.compile()
    readings = {}
    for name in names:
        part = Sensors(model).part(name)
        keys = [("sensor", name, entry) for entry in range(part.stop - part.start)]
        if not all(key in columns for key in keys):
            raise ValueError(f"The sensor {name!r} needs {len(keys)} columns, such as {name}.0.")
        readings[name] = np.column_stack([columns[key] for key in keys])
        if np.isnan(readings[name]).any(axis=1).all():
            _LOG.warning("%s: No row has a reading of %r.", path, name)
    controls = control_names(model)
    if missing := [repr(n) for i, n in enumerate(controls) if ("ctrl", "", i) not in columns]:
        raise ValueError(f"No column has the command of {some(missing)}.{hint}")
    if table.ignored:
        _LOG.warning("%s: These columns are not used: %s.", path, some(table.ignored, 20))
    ctrl = np.empty((len(table.values), model.nu))
    for control in range(model.nu):
        ctrl[:, control] = _held(columns["ctrl", "", control], controls[control])
    return _runs(_times(table, columns["time", "", 0]), ctrl, readings)


def _times(table: Table, times: np.ndarray) -> np.ndarray:
    if not np.isfinite(times).all():
        raise ValueError(f"Line {table.lines[np.isfinite(times).argmin()]} has no time.")
    if (np.diff(times) < 0).mean() > 0.25:
        raise ValueError("The rows are not in the order of their times. Sort them, oldest first.")
    return times


def _held(values: np.ndarray, name: str) -> np.ndarray:
    """Fill each gap in a column of commands with the command before it."""
    rows = np.flatnonzero(np.isfinite(values))
    if not rows.size:
        raise ValueError(f"The column for the command of {name!r} is empty.")
    return values[rows[(np.searchsorted(rows, np.arange(len(values)), "right") - 1).clip(0)]]


def _runs(times: np.ndarray, ctrl: np.ndarray, readings: Mapping[str, np.ndarray]) -> list[Log]:
    """Begin a new log wherever the time falls."""
    rows = np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) < 0))
    parts = [slice(each[0], each[-1] + 1) for each in rows if len(each) > 1]
    return [Log(times[p], ctrl[p], {n: v[p] for n, v in readings.items()}) for p in parts]


def _of_run(spec: mujoco.MjSpec, recording: Recording) -> list[Log]:
    """Use the recorded readings, or else take the recorded states for readings."""
    times, readings = recording.reading_times, recording.readings
    if not readings:
        times, readings = recording.states["time"], _as_readings(spec, recording.states)
    sent_at, ctrl = recording.commands["time"], recording.commands["ctrl"]
    if len(times) < 2 or not len(sent_at):
        raise ValueError("The recording has no commands, or nothing that was measured.")
    if (np.diff(sent_at) < 0).any():
        raise ValueError("The recording's clock jumps back. Record each run in a file of its own.")
    # Each reading and each command gets a row. Before the first command, the robot may be braked.
    merged = np.concatenate([sent_at, times])
    order = np.argsort(merged, kind="stable")
    order = order[merged[order] >= sent_at[0]]
    in_force = np.searchsorted(sent_at, merged[order], "right") - 1
    columns = {
        name: np.vstack([np.full((len(sent_at), values.shape[1]), np.nan), values])[order]
        for name, values in readings.items()
    }
    return [Log(merged[order], ctrl[in_force], columns)]


def _as_readings(spec: mujoco.MjSpec, states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give the spec sensors for recorded positions and velocities, and return those by name."""
    model = spec.compile()
    if states["qpos"].shape[1] != model.nq:
        raise ValueError(f"It has {states['qpos'].shape[1]} positions, and the model {model.nq}.")
    readings: dict[str, np.ndarray] = {}
    for joint in spec.joints:
        joint.name = joint.name or f"joint {joint.id}"
        target = {"objtype": mujoco.mjtObj.mjOBJ_JOINT, "objname": joint.name}
        if joint.type == mujoco.mjtJoint.mjJNT_FREE:
            body = joint.parent
            body.name = body.name or f"body {body.id}"
            target = {"objtype": mujoco.mjtObj.mjOBJ_XBODY, "objname": body.name}
        firsts = {"qpos": model.jnt_qposadr[joint.id], "qvel": model.jnt_dofadr[joint.id]}
        for field, suffix, kind, width in _RECORDED.get(joint.type, _OF_PLAIN_JOINTS):
            name = f"{field}.{joint.name}{suffix}"
            _add_sensor(spec, name, type=kind, **target)
            readings[name] = states[field][:, firsts[field] : firsts[field] + width]
            firsts[field] += width
    return readings


def _add_joint_sensors(spec: mujoco.MjSpec, names: list[str]) -> None:
    for name in names:
        if found := re.fullmatch(r"(qpos|qvel)\.(.+)", name):
            kind = _OF_JOINTS[found[1]]
            _add_sensor(spec, name, type=kind, objtype=mujoco.mjtObj.mjOBJ_JOINT, objname=found[2])


def _add_sensor(spec: mujoco.MjSpec, name: str, **traits: object) -> None:
    if spec.sensor(name) is None:
        spec.add_sensor(name=name, **traits)
