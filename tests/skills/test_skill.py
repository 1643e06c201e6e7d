import json
from pathlib import Path

import numpy as np
import pytest

import zoplan
from tests.models import slider_task
from tests.skills.test_objective import FORMS, arm_task

STORED = Path(__file__).with_name("skill_v1.json")


@pytest.mark.parametrize("form", FORMS, ids=range(len(FORMS)))
def test_a_saved_skill_does_the_same(form, tmp_path):
    objective = zoplan.Objective(arm_task(), form, 0.3, backend="mujoco")
    found = zoplan.minimize(objective, objective.x0, 0.1, "es", budget=8, population=4)
    (skill := objective.skill(found.mean)).save(path := tmp_path / "skill.json")
    fresh = zoplan.Objective(arm_task(), form, 0.3)
    assert fresh.replay(path).qpos.equal(objective.replay(skill).qpos)
    assert fresh.replay(path).ctrl.abs().max() > 0.01


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_version_1_opens(encoding, tmp_path):
    (path := tmp_path / "skill.json").write_text(STORED.read_text(), encoding, newline="\r\n")
    action = zoplan.Skill.load(path, slider_task()).action(0, zoplan.State(qpos=[3], qvel=[1]))
    assert action == pytest.approx([5 * (0.1 * (3 - 1) / 2 - 0.2 * 1 / 4 + 0.3)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "zoplan skill"),
        ({"scale": [1, 1]}, "another robot"),
        ({"deviation": [0, 1]}, "deviation"),
        ({"x": [1, None, 2]}, "finite"),
    ],
)
def test_a_faulty_file(change, message, tmp_path):
    (path := tmp_path / "skill.json").write_text(
        json.dumps(json.loads(STORED.read_text()) | change)
    )
    with pytest.raises(ValueError, match=f"skill.json.*{message}"):
        zoplan.Skill.load(path, slider_task())


@pytest.mark.parametrize("gains", [{}, {"kp": 30, "kd": 8}])
@pytest.mark.parametrize(
    "form", [zoplan.Movement(curve="linear"), zoplan.Movement(kp=30, kd=8), zoplan.Policy()]
)
def test_a_planner_that_starts_from_a_skill_is_about_as_good_at_once(form, gains):
    objective = zoplan.Objective(task := slider_task(), form, 1.6, backend="mujoco")
    found = zoplan.minimize(objective, objective.x0, 0.3, budget=300)
    planner = zoplan.Planner(task, samples=4, horizon=1.6, knots=16, noise=1e-4, **gains)
    cold = planner.plan(zoplan.State()).cost
    planner.reset(start=objective.skill(found.mean))
    assert planner.plan(zoplan.State()).cost < 0.5 * cold
    with pytest.raises(ValueError, match="this robot"):
        zoplan.Planner(arm_task()).reset(start=objective.skill(np.zeros(len(found.x))))
