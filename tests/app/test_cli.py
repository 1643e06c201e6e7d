import json
import types
from pathlib import Path

import pytest

import zoplan
from tests.models import ARM
from zoplan.app.cli import main
from zoplan.app.running.config import read_setup
from zoplan.planning.planner import Planner
from zoplan.tasks.loading import load_task
from zoplan.tasks.suite import TASK_NAMES

QUICK = ["--steps", "20", "--samples", "32"]
SETTINGS = """# Réglages
version = 1
sampler = "mppi"
horizon = 0.5
samples = 7

[options.mppi]
lam = 0.2

[weights]
effort = 0.5
"""


def run_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def balance_return(planner):
    from dm_control import suite

    env = suite.load("cartpole", "balance", {"random": planner.settings.seed})
    env.reset()
    return sum(float(env.step(planner.act(env.physics.data.ptr)).reward) for _ in range(20))


def test_list(capsys):
    assert main(["list"]) == 0
    assert tuple(capsys.readouterr().out.split()) == TASK_NAMES


def test_run_reports_dm_controls_return(capsys):
    summary = run_json(capsys, "run", "cartpole-balance", *QUICK, "--seed", 4)
    planner = Planner(load_task("cartpole-balance"), samples=32, seed=4)
    assert summary["return"] == balance_return(planner)
    assert (summary["backend"], summary["samples"], summary["control_dt"]) == ("compiled", 32, 0.01)
    assert 0 < summary["plan_ms_median"] <= summary["plan_ms_p99"]


def test_bench_is_run_over_seeds(capsys):
    (row,) = run_json(capsys, "bench", "cartpole-balance", *QUICK, "--seeds", 2)
    runs = [run_json(capsys, "run", "cartpole-balance", *QUICK, "--seed", s) for s in range(2)]
    assert row["return_mean"] == pytest.approx((runs[0]["return"] + runs[1]["return"]) / 2)


@pytest.mark.parametrize("command", [["run"], ["bench", "--seeds", "1"]])
def test_a_users_task_whose_name_looks_like_markup(command, tmp_path, capsys):
    (folder := tmp_path / "[red]arm").mkdir()
    (folder / "arm.xml").write_text(ARM)
    (folder / "task.py").write_text(
        "import pathlib, torch, zoplan\n"
        "model = pathlib.Path(__file__).with_name('arm.xml')\n"
        "task = zoplan.Task(model, lambda traj, _: {'one': torch.ones(traj.shape)})\n"
    )
    assert main([command[0], str(folder), *command[1:], *QUICK]) == 0
    output = capsys.readouterr().out
    assert "[red]arm" in output and "-20" in output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_as_people_save_it(encoding, tmp_path, capsys):
    (path := tmp_path / "settings.toml").write_text(SETTINGS, encoding, newline="\r\n")
    summary = run_json(capsys, "run", "cartpole-balance", "--config", path, *QUICK)
    task = load_task("cartpole-balance")
    task.weights["effort"] = 0.5
    planner = Planner(task, "mppi", 32, 0.5, options={"mppi": {"lam": 0.2}})
    assert summary["return"] == balance_return(planner)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample = 3", "Unknown settings key 'sample'. Did you mean"),
        ("version = 2", "format version 2"),
        ("\nsamples = 6\u202464", r"line 2, column 12). The character is U+2024, one dot leader"),
        ("samples = ", "settings.toml: Invalid value"),
        ('samples = "many"', "samples must be a whole number"),
        ("[weights]\nsped = 1", "'sped'"),
        ("[params]\nsped = 1", "Unknown parameter 'sped'"),
        ('[params]\nspeed = "fast"', "parameter 'speed' must be a number"),
    ],
)
def test_a_faulty_settings_file(text, message, tmp_path, capsys):
    (path := tmp_path / "settings.toml").write_text(text)
    assert main(["run", "cheetah-run", "--config", str(path), "--steps", "1"]) == 2
    assert message in capsys.readouterr().err


def test_the_example_folder_scores(capsys):
    folder = Path(__file__).parents[2] / "envs/dribbler"
    assert run_json(capsys, "run", folder, "--steps", 300)["return"] > 100


def test_settings_from_a_word_processor(tmp_path):
    typed = (
        SETTINGS.replace("version = 1", 'version = "1"') + '\n[params]\nname = "it\u2019s"\nx = -1'
    )
    styled = typed.replace('"mppi"', "\u201cmppi\u201d").replace("-1", "\u22121")
    styled = styled.replace("horizon = ", "\u200bhorizon\xa0=\u202f")
    for name, text in (("clean", typed.replace('"1"', "1")), ("styled", styled)):
        (tmp_path / name).write_text(text, "utf-8")
    assert read_setup(tmp_path / "styled") == read_setup(tmp_path / "clean")
    assert read_setup(tmp_path / "styled").params == {"name": "it\u2019s", "x": -1}


def test_windows_is_told_what_it_lacks(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("zoplan.processes.sys", types.SimpleNamespace(platform="win32"))
    planner = zoplan.Planner(zoplan.load_task("cartpole-swingup"))
    for option, name in (
        ({"process": True}, "process=True"),
        ({"record": tmp_path / "a"}, "record"),
    ):
        with pytest.raises(OSError, match=f"{name}.* does not work on Windows"):
            zoplan.Controller(planner, **option)
    assert main(["view", "cartpole-swingup"]) == 2 and not any(tmp_path.iterdir())
    assert "The viewer does not work on Windows" in capsys.readouterr().err
