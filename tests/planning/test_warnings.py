"""What is said about a model is said once, and names what the user can find."""

import json
import pickle

import mujoco
import pytest
import torch

import zoplan
from tests.models import ARM, from_xml, slider_task
from tests.planning.test_contacts import bar_before_a_wall
from zoplan.app.cli import main

UNCOMPILED = ARM.replace('name="elbow" axis', 'name="elbow" margin="3" axis')
TASK = """
import mujoco, zoplan
model = mujoco.MjModel.from_xml_string({xml!r})
task = zoplan.Task(model, lambda traj, params: {{"cost": {cost}.square().sum(dim=-1)}})
"""
QUICK = {"horizon": 0.1, "threads": 1}
CASES = {
    "limit margin": (lambda: from_xml(UNCOMPILED), "exact"),
    "'drop' ignores": (bar_before_a_wall, "drop"),
    "'capsules' replaces": (bar_before_a_wall, "capsules"),
}


@pytest.fixture(autouse=True)
def _short_calibration(monkeypatch):
    monkeypatch.setattr("zoplan.planning.auto.sample_count.MOST_SAMPLES", 16)


@pytest.mark.parametrize("message", CASES)
def test_once_for_a_planner_and_its_copies(message, caplog):
    make, contacts = CASES[message]
    task = slider_task(make())
    planner = zoplan.Planner(task, samples="auto", contacts=contacts, **QUICK)
    task.model.opt.gravity[2] = -5
    planner.plan(zoplan.State())
    pickle.loads(pickle.dumps(planner)).plan(zoplan.State())  # as for a controller's process
    with zoplan.Controller(planner):
        assert caplog.text.count(message) == 1
    zoplan.Planner(task, contacts=contacts)
    assert caplog.text.count(message) == 2


@pytest.mark.parametrize("message", CASES)
def test_once_for_an_objective(message, caplog):
    make, contacts = CASES[message]
    objective = zoplan.Objective(slider_task(make()), duration=0.1, contacts=contacts)
    objective(torch.stack([objective.x0] * 2))
    objective.replay(objective.skill(objective.x0))
    assert caplog.text.count(message) == 1


@pytest.mark.parametrize("command", [["doctor"], ["run", "--samples", "auto", "--steps", "2"]])
@pytest.mark.parametrize(
    ("message", "xml", "cost"),
    [
        ("limit margin", UNCOMPILED, "traj.qpos"),
        (
            "e_kinetic",
            ARM.replace("<sensor>", '<sensor><e_kinetic name="energy"/>'),
            'traj.sensor("energy")',
        ),
    ],
    ids=["model", "sensor"],
)
def test_once_for_a_command(command, message, xml, cost, tmp_path, caplog, capsys):
    (path := tmp_path / "task.py").write_text(TASK.format(xml=xml, cost=cost))
    assert main([command[0], str(path), *command[1:], "--horizon", "0.1", "--json"]) == 0
    reason = json.loads(capsys.readouterr().out).get("reason", "")
    assert (caplog.text + reason).count(message) == 1


def test_a_geom_without_a_name_goes_by_its_body_and_mesh():
    spec = mujoco.MjSpec.from_string(ARM)
    spec.geom("lower").name = ""
    (model := spec.compile()).geom_condim[3] = 5
    with pytest.raises(zoplan.UnsupportedModelError, match="with #3 of body 'lower'"):
        zoplan.Simulator(model, "compiled")
