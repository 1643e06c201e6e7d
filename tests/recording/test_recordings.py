import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest
from mcap.reader import make_reader

import zoplan
from tests.models import slider
from tests.realtime.rig import Rig, planner_for, until
from zoplan.app.cli import main
from zoplan.recording import recorder as recorder_module
from zoplan.recording.recorder import Recorder

STORED = Path(__file__).with_name("recording_v1.mcap")
ENDLESS = """
import sys, time, mujoco, numpy
from zoplan.recording.recorder import Recorder
recorder = Recorder(sys.argv[1], "endless", mujoco.MjSpec().compile(), 0.01)
for number in range(500):
    recorder.command(number, numpy.zeros(0))
time.sleep(0.2)
print(recorder._process.pid, flush=True)
time.sleep(100)
"""


def test_a_run_replays_on_mujoco_and_opens_in_mcaps_own_reader(tmp_path, capsys):
    arguments = ["run", "reacher-easy", "--steps", "30", "--json", "--record", f"{tmp_path}/a.mcap"]
    assert main(arguments) == 0
    summary, found = json.loads(capsys.readouterr().out), zoplan.load_recording(tmp_path / "a.mcap")
    data = mujoco.MjData(model := found.model())
    data.qpos, data.qvel = found.states["qpos"][0], found.states["qvel"][0]
    for data.ctrl, qpos in zip(found.commands["ctrl"], found.states["qpos"][1:], strict=True):
        mujoco.mj_step(model, data)
        np.testing.assert_allclose(data.qpos, qpos, atol=1e-9)
    assert sum(map(float, found.result["rewards"])) == summary["return"] and found.is_complete
    assert found.settings[0]["settings"]["samples"] == summary["samples"]
    with (tmp_path / "a.mcap").open("rb") as file:
        assert len(list(make_reader(file).iter_messages(["/command"]))) == 30
    before = (tmp_path / "a.mcap").read_bytes()
    assert main(arguments) == 2 and (tmp_path / "a.mcap").read_bytes() == before


def test_a_controller_records_its_commands_faults_and_changes(tmp_path):
    with zoplan.Controller(planner := planner_for(), record=tmp_path / "a.mcap") as controller:
        rig = Rig(controller, planner.task.model)
        rig.run(0.3)
        planner.task.params["goal"] = -1.0
        rig.run(0.3)
        rig.run(0.2, observes=False)
    found = zoplan.load_recording(tmp_path / "a.mcap")
    np.testing.assert_array_equal(found.commands["ctrl"][1::2], [c.ctrl for c in rig.commands])
    assert found.commands["status"][-1] == "stale state" and len(found.states["time"]) == 120
    assert [each["params"]["goal"] for each in found.settings] == [1.0, -1.0]
    assert len(found.terms["miss"]) == controller.report().plans and not found.dropped
    first = found.predictions[0]
    actual = np.interp(first["times"][:3], found.states["time"], found.states["qpos"][:, 0])
    np.testing.assert_allclose(np.ravel(first["qpos"][:3]), actual, atol=0.02)
    assert main(["replay", f"{tmp_path}/a.mcap", "--report", f"{tmp_path}/a.html"]) == 0


@pytest.mark.parametrize("kills_writer", [False, True])
def test_after_kill_9(kills_writer, tmp_path):
    command = [sys.executable, "-c", ENDLESS, path := tmp_path / "a.mcap"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as program:
        writer = int(program.stdout.readline())
        if kills_writer:
            until(lambda: len(zoplan.load_recording(path).commands["time"]) == 500)
            os.kill(writer, signal.SIGKILL)
        program.kill()
    until(lambda: zoplan.load_recording(path).is_complete != kills_writer)
    assert zoplan.load_recording(path).commands["time"].tolist() == list(range(500))


def test_a_disk_that_hangs_costs_messages_and_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "MAX_WAITING", 100)
    with Recorder(tmp_path / "a.mcap", "hung", slider(), 0.01) as recorder:
        recorder._process.send_signal(signal.SIGSTOP)
        for number in range(20_000):
            recorder.command(number, np.array([np.nan]))
            time.sleep(0)
        recorder._process.send_signal(signal.SIGCONT)
    found = zoplan.load_recording(tmp_path / "a.mcap")
    assert found.commands["time"][-1] == 19_999 and np.isnan(found.commands["ctrl"]).all()
    assert 0 < found.dropped == 20_000 - len(found.commands["time"])


def test_a_writer_that_dies_is_logged(tmp_path, caplog):
    with Recorder(tmp_path / "a.mcap", "dead", slider(), 0.01) as recorder:
        recorder._process.kill()
        until(lambda: recorder.command(0.0, np.zeros(1)) or "ends early" in caplog.text)
    with pytest.raises(OSError, match="ends early"):
        with Recorder(tmp_path / "b.mcap", "dead", slider(), 0.01, is_lossless=True) as recorder:
            recorder._process.kill()


@pytest.mark.parametrize("key", [b'"status":"', b'"qpos":[0', b'"times":['])
def test_a_damaged_message_is_left_out_and_counted(key, tmp_path):
    (path := tmp_path / "a.mcap").write_bytes(STORED.read_bytes().replace(key, b'"x' + key[2:], 1))
    assert zoplan.load_recording(path).dropped == 1


def test_version_1_opens_whole_and_wherever_it_is_cut(tmp_path):
    whole, content = zoplan.load_recording(STORED), STORED.read_bytes()
    assert whole.header["qpos"] == ["x"] and whole.result["summary"]["steps"] == 5
    assert whole.states["qpos"].shape == (6, 1) and list(whole.terms) == ["distance", "speed"]
    assert whole.states["qvel"][-1] == pytest.approx(0.02 * whole.commands["ctrl"].sum())
    counts = []
    for size in range(content.index(b'"time"', 3000), len(content), 7):
        for padding in (b"", bytes(64)):  # as a loss of power leaves it
            (path := tmp_path / "cut.mcap").write_bytes(content[:size] + padding)
            ctrl = zoplan.load_recording(path).commands["ctrl"]
            assert (ctrl == whole.commands["ctrl"][: len(ctrl)]).all()
        counts.append(len(ctrl))
    assert counts == sorted(counts) and set(counts) == set(range(6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: b"", "no MCAP"),
        (lambda content: b"time,qpos\n0,1\n", "no MCAP"),
        (
            lambda content: content.replace(b"version\1\0\0\0001", b"version\1\0\0\0002"),
            "version 2",
        ),
    ],
)
def test_another_file(change, message, tmp_path, capsys):
    (path := tmp_path / "a.mcap").write_bytes(change(STORED.read_bytes()))
    assert main(["replay", str(path)]) == 2 and message in capsys.readouterr().err


def foxglove_fields(schema):
    """The paths that Foxglove and Lichtblick make of a schema. It fails where they would."""
    assert schema["type"] == "object"
    for name, field in schema["properties"].items():
        entry = field["items"] if field["type"] == "array" else field
        assert "oneOf" not in field and "contentEncoding" not in entry
        if entry["type"] == "object":
            yield from (f"{name}.{inner}" for inner in foxglove_fields(entry))
        else:
            assert entry["type"] in ("boolean", "string", "number", "integer")
            yield name


def test_foxglove_reads_every_schema_and_the_report_labels_every_axis(tmp_path):
    outputs = ["--record", f"{tmp_path}/a.mcap", "--report", f"{tmp_path}/a.html"]
    assert main(["run", "cartpole-swingup", "--steps", "5", *outputs]) == 0
    with (tmp_path / "a.mcap").open("rb") as file:
        schemas = {c.topic: json.loads(s.data) for s, c, _ in make_reader(file).iter_messages()}
    paths = {f"{topic}.{path}" for topic, each in schemas.items() for path in foxglove_fields(each)}
    assert len(schemas) == 6
    assert {"/state.qpos", "/plan.terms.upright", "/settings.weights.spin"} <= paths
    panels = (tmp_path / "a.html").read_text().split('<g id="axes_')[1:]
    labels = [re.findall(r">([a-z]+ \(.+\))</text>", panel) for panel in panels]
    assert {len(each) for each in labels} == {2}
    assert ["time (s)", "position (m)"] in labels and ["time (s)", "position (rad)"] in labels


def record_300_terms(path, grows=False):
    large = {"map": np.zeros(300)}
    table = {f"obstacle {i}": float(i) for i in range(300)}
    with Recorder(path, "many", slider(), 0.01) as recorder:
        for now, terms in enumerate(({}, table) if grows else (table,)):
            recorder.settings(now, settings={}, weights=terms, params=terms and terms | large)
            recorder.plan(now, SimpleNamespace(seconds=0.1, cost=1.0, failed=0, terms=terms))
    return table, zoplan.load_recording(path)


def test_tables_of_any_size_are_recorded_whole(tmp_path):
    table, found = record_300_terms(tmp_path / "a.mcap")
    assert {name: values.item() for name, values in found.terms.items()} == table
    assert found.settings[0]["weights"] == table
    assert found.settings[0]["params"] == table | {"map": "(ndarray)"}


def test_a_recording_whose_large_tables_were_only_named_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "plain", lambda table: "(dict)" if table else {})
    _, found = record_300_terms(tmp_path / "a.mcap", grows=True)
    assert found.plans["cost"].tolist() == [1, 1] and found.dropped == 0
    assert found.terms == found.settings[1]["weights"] == {}
