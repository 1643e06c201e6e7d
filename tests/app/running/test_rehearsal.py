"""Plants that differ from the model, are late, and give only their sensors."""

import json
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.sensed_robots import PENDULUM
from zoplan.app.cli import main
from zoplan.app.running.rehearsal import Rehearsal, Rig
from zoplan.app.running.setups import Setup
from zoplan.app.viewer.session import Session

# All that a rig asks of a planner without kp, for a task without actions.
PLAIN = SimpleNamespace(task=SimpleNamespace(actions=None), settings=SimpleNamespace(kp=None))


def rig(**rehearsal):
    task = zoplan.Task(from_xml(PENDULUM), lambda traj, params: {}, control_dt=0.02)
    return Rig("task.py", task, 0, 10, Rehearsal(**rehearsal))


def test_a_late_plant_is_plain_mujoco_with_late_commands():
    late, data = rig(late=0.006), mujoco.MjData(from_xml(PENDULUM))
    late.follow(PLAIN, None, np.array([1.0, -1.0]))
    mujoco.mj_step(data.model, data, 3)
    data.ctrl = 1, -1
    mujoco.mj_step(data.model, data, 7)
    assert (late.plant.data.qvel == data.qvel).all() and data.qvel.all()


def test_the_planner_learns_neither_the_mismatch_nor_the_true_state():
    wrong = rig(mismatch=0.2, sensors=True)
    ratios = wrong.plant.model.body_mass[1:] / wrong.known.body_mass[1:]
    assert wrong.known.body_mass[1:] == pytest.approx([0.8, 0.5])
    assert (np.abs(ratios - 1) < 0.2).all() and (ratios != 1).all()
    for _ in range(5):
        wrong.follow(PLAIN, None, np.array([0.3, 0.1]))
    errors = np.abs(wrong.observe().qpos - wrong.plant.data.qpos)
    assert (errors > 0).all() and errors.max() < 0.003


def test_bench_keeps_a_rehearsals_returns_apart(capsys):
    returns = []
    for flags in ([], ["--late", "0.1", "--mismatch", "0.3"]):
        quick = ["--steps", "20", "--seeds", "1", "--samples", "16", "--workers", "1", "--json"]
        assert main(["bench", "cartpole-balance", *quick, *flags]) == 0
        returns.append(json.loads(capsys.readouterr().out)[0]["return_mean"])
    assert returns[0] != returns[1]


def test_the_viewer_rehearses_and_begins_again(tmp_path):
    model = f'mujoco.MjModel.from_xml_string("""{PENDULUM}""")'
    (task := tmp_path / "task.py").write_text(
        f"import mujoco, zoplan\ntask = zoplan.excitation({model})"
    )
    session = Session(str(task), Setup({"samples": 16}), tmp_path, Rehearsal(None, 0.1, 0.01, True))
    for _ in range(2):
        for _ in range(3):
            session.tick(None)
        assert not session.is_paused and session.plant.data.time == pytest.approx(0.06)
        session.reset()


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--mismatch", "20"], "mismatch must be"), (["--late", "-1"], "late must be")],
)
def test_a_bad_flag_is_named(capsys, flags, message):
    assert main(["run", "cartpole-balance", *flags]) == 2
    assert message in capsys.readouterr().err
