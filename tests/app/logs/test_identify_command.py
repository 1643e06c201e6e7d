"""`zoplan identify`, and the files that it reads."""

import json

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.sensed_robots import PENDULUM, as_log, simulate, waves
from zoplan.app.cli import main
from zoplan.app.logs.log_files import read_logs

CLEAN = "time,first,second,a,b\n0,0.5,1,0.25,-1\n0.01,1.5,1,,-2\n0.02,2.5,1,1234.5,-3\n"
HEAVIER = PENDULUM.replace('mass=".5"', 'mass=".6"')
TASK = f'''import mujoco, zoplan
task = zoplan.excitation(mujoco.MjModel.from_xml_string("""{PENDULUM}"""), 0.6, 2.0)
'''


def read(tmp_path, content, *renamed):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_logs(mujoco.MjSpec.from_string(PENDULUM), [path], renamed)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        "Prüfstand, run 3\n\n".encode("cp1252") + CLEAN.replace("\n", "\n,,,,\n\n").encode(),
        "# Time (s), ctrl.first, CTRL[1], A [rad], b\n" + CLEAN.partition("\n")[2],
        CLEAN.replace("time", "t (ms)").replace("0.01,", "10,").replace("0.02,", "20,"),
        CLEAN.replace("b\n", "b\n[ms],Nm,Nm,rad,\n")
        .replace("0.01,", "10,")
        .replace("0.02,", "20,"),
        CLEAN.replace(",,", ",N/A,").replace("-", "\N{MINUS SIGN}").replace("1.5,1,", "1.5,,"),
    ],
    ids=["clean", "windows", "utf-16", "german", "title", "header", "unit", "row of units", "gaps"],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    (log,) = read(tmp_path, content)
    assert log.times.tolist() == [0, 0.01, 0.02]
    assert log.ctrl.tolist() == [[0.5, 1], [1.5, 1], [2.5, 1]]
    np.testing.assert_equal(log.readings["a"].ravel(), [0.25, np.nan, 1234.5])
    assert log.readings["b"].ravel().tolist() == [-1, -2, -3]


def test_columns_can_be_renamed_or_name_joints_and_a_falling_time_begins_a_run(tmp_path):
    rows = "".join(f"{time},1,2,90,7\n" for time in [*range(5), *range(5)])
    logs = read(tmp_path, "s,u,second,qpos.elbow (deg),other\n" + rows, "s=time", "U=ctrl.first")
    assert [len(log.times) for log in logs] == [5, 5]
    assert logs[1].readings["qpos.elbow"] == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("time", "zeit"), "No line is a header.*--columns NAME=time"),
        (CLEAN.replace("second", "tau"), "command of 'second'.*--columns.*tau"),
        (CLEAN.replace("-2", "low"), "Line 3 has 'low' for 'b'"),
        (CLEAN.replace(".", ","), "Line 2 has 7 cells.*decimal commas"),
        (CLEAN.replace("0.01,", ","), "Line 3 has no time"),
        (CLEAN.replace("0.01,", "#VALUE!,"), "Line 3 has '#VALUE!' for 'time'"),
        (CLEAN.replace(",b", ",a"), "'a' repeats"),
        (CLEAN.replace("a,b", "c,d"), "No column has the name of a sensor"),
        (b"\x00\x01\xff" * 999, "No line is a header"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{message}"):
        read(tmp_path, content)


def test_it_writes_a_model_and_a_report_and_overwrites_no_input(tmp_path, capsys):
    log = as_log(simulate(from_xml(HEAVIER), waves, 4.0))
    table = np.c_[log.times, log.ctrl, log.readings["a"], log.readings["b"]]
    model, csv, output, report = (tmp_path / n for n in ("a.xml", "a.csv", "b.xml", "b.html"))
    np.savetxt(csv, table, delimiter=",", header="time,first,second,<b>a,b")
    model.write_text(text := PENDULUM.replace('name="a"', 'name="&lt;b>a"'))
    command = ["identify", str(model), str(csv), "--only", "mass.lower", "inertia.lower"]
    assert main([*command, "--output", str(output), "--report", str(report)]) == 0
    assert "mass.lower" in capsys.readouterr().out
    assert mujoco.MjModel.from_xml_path(str(output)).body_mass[2] == pytest.approx(0.6, abs=0.002)
    assert "<svg" in report.read_text() and "<b>a" not in report.read_text()
    (tmp_path / "link.xml").symlink_to(model)
    assert main([*command, "--output", str(tmp_path / "link.xml")]) == 2
    assert "names the input" in capsys.readouterr().err and model.read_text() == text


@pytest.mark.parametrize("flags", [[], ["--sensors"]], ids=["states", "readings"])
def test_a_rehearsals_recording_gives_back_its_plant_and_its_delay(tmp_path, capsys, flags):
    task, model, plant, record = (tmp_path / n for n in ("task.py", "a.xml", "b.xml", "a.mcap"))
    for path, text in ((task, TASK), (model, PENDULUM), (plant, HEAVIER)):
        path.write_text(text)
    rehearsal = ["--plant", str(plant), "--late", "0.01", "--record", str(record), *flags]
    assert main(["run", str(task), "--steps", "150", "--samples", "32", *rehearsal]) == 0
    assert set(zoplan.load_recording(record).readings) == ({"a", "b"} if flags else set())
    capsys.readouterr()
    only = ["--only", "mass.lower", "inertia.lower", "delay"]
    assert main(["identify", str(model), str(record), *only, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert found["mass.lower"]["value"] == pytest.approx(0.6, abs=0.005)
    assert found["delay"]["value"] == pytest.approx(0.01, abs=0.001)
