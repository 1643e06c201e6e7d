import json

import pytest
import torch

from tests.app.test_cli import run_json
from tests.models import ARM
from tests.planning.test_warnings import UNCOMPILED
from zoplan.app import installation
from zoplan.app.cli import main
from zoplan.app.display import print_findings

BOXES = ARM.replace('name="ball" size=".08"', 'name="ball" type="box" size=".08 .08 .08"').replace(
    'name="lower" type="capsule"', 'name="lower" type="box"'
)


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "arm {0}.xml").write_text(text, encoding)
    return path


def test_a_model_that_compiles(tmp_path, capsys):
    found = run_json(capsys, "doctor", saved(tmp_path, ARM, "utf-16"), "--horizon", 0.1)
    assert (found["backend"], found["dofs"], found["horizon"]) == ("compiled", 3, 0.1)
    assert 0 < found["error_median"] < 2e-5 and found["error_p99"] < 1e-3
    assert found["steps_per_second"] > 0 and isinstance(found["samples"], int)
    assert found["solver_note"] is None


def test_a_model_that_does_not(tmp_path, capsys):
    path = saved(tmp_path, UNCOMPILED)
    assert main(["doctor", str(path), "--period", "1e-6", "--horizon", "0.02"]) == 0
    text = capsys.readouterr().out
    assert "back end: mujoco" in text and "half the range (joint 'elbow')" in text
    assert "no batch of futures" in text and str(path) in text


def test_simplified_contacts(tmp_path, capsys, caplog):
    path = saved(tmp_path, BOXES)
    found = run_json(capsys, "doctor", path, "--contacts", "capsules", "--period", 1e-3)
    assert found["backend"] == "compiled" and caplog.text.count("replaces geom 'lower'") == 1


def test_a_model_without_actuators(tmp_path, capsys):
    body = '<body><freejoint/><geom size=".1"/></body>'
    path = saved(tmp_path, f"<mujoco><worldbody>{body}</worldbody></mujoco>")
    assert run_json(capsys, "doctor", path)["samples"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.xml"], "no model file"),
        (["cheeta-run"], "Did you mean 'cheetah-run'"),
        (["cheetah-run", "--period", "-1"], "period must be"),
        (["cheetah-run", "--horizon", "0"], "horizon must be"),
        (["cheetah-run", "--contacts", "none"], "exact, capsules, drop"),
    ],
)
def test_bad_input(arguments, message, capsys):
    assert main(["doctor", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_installation_is_sound(capsys):
    assert main(["doctor", "--json"]) == 0
    checks = json.loads(capsys.readouterr().out)
    assert {checks[name]["verdict"] for name in ("versions", "compiler", "cache")} == {"ok"}
    assert (checks["CUDA"]["verdict"] == "ok") == torch.cuda.is_available()


def test_versions_that_do_not_belong_together_and_a_missing_extra(capsys, monkeypatch):
    real, changed = installation._version, {"mujoco": "3.3.0", "ray": None}
    monkeypatch.setattr(installation, "_version", lambda name: changed.get(name, real(name)))
    monkeypatch.setattr(installation, "_rendering", lambda: 1 / 0)
    with pytest.raises(SystemExit, match="1"):
        main(["doctor"])
    output = capsys.readouterr().out
    assert "zoplan needs mujoco==4.2.0, and has 3.3.0" in output and "dm-control needs" in output
    assert 'pip install "zoplan[cluster]"' in output and "FAILED  rendering" in output


def test_few_solver_iterations_are_told_from_the_kernels_error(tmp_path, capsys):
    hasty = ARM.replace('timestep="0.01"', 'timestep="0.01" iterations="1" ls_iterations="1"')
    path = saved(tmp_path, hasty.replace('damping=".2"', 'frictionloss=".5"'))
    found = run_json(capsys, "doctor", path, "--period", 1e-6, "--horizon", 0.02)
    assert found["error_p99"] < 1e-3 < found["solver_difference_p99"]
    print_findings(found)
    assert "iterations=1, ls_iterations=1" in capsys.readouterr().out
