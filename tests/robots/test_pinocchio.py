import dataclasses
import sys
import types

import mujoco
import numpy as np
import pinocchio
import pytest

import zoplan
from tests.app.test_cli import run_json
from tests.robots.urdfs import ARM, BRANCHED, saved
from zoplan.app.cli import main
from zoplan.robots.agreement import disagreement
from zoplan.robots.urdf import loading


@pytest.mark.parametrize("floating_base", [False, True])
def test_a_converted_state_moves_every_link_alike(floating_base, tmp_path):
    robot = zoplan.load_urdf(saved(tmp_path, BRANCHED), floating_base)
    model, other, random = robot.model, robot.pinocchio, np.random.default_rng(0)
    data, other_data = mujoco.MjData(model), other.createData()
    mujoco.mj_integratePos(model, data.qpos, random.uniform(-1, 1, model.nv), 1.0)
    data.qvel = random.normal(size=model.nv)
    mujoco.mj_forward(model, data)
    q, v = robot.to_pinocchio(data)
    pinocchio.forwardKinematics(other, other_data, q, v)
    pinocchio.updateFramePlacements(other, other_data)
    for name in "abcd":
        frame, twist = other.getFrameId(name), np.empty(6)
        mujoco.mj_objectVelocity(
            model, data, mujoco.mjtObj.mjOBJ_XBODY, data.body(name).id, twist, 1
        )
        assert other_data.oMf[frame].translation == pytest.approx(data.body(name).xpos)
        theirs = pinocchio.getFrameVelocity(other, other_data, frame, pinocchio.LOCAL).vector
        assert np.roll(theirs, 3) == pytest.approx(twist)
    back = robot.from_pinocchio(q, v)
    assert back.qpos == pytest.approx(data.qpos) and back.qvel == pytest.approx(data.qvel)


@pytest.mark.parametrize(
    "file", ["ur_description/urdf/ur5_robot.urdf", "solo_description/robots/solo12.urdf"]
)
def test_real_robots_agree(file):
    robot = zoplan.load_urdf(f"package://example-robot-data/robots/{file}", floating_base=True)
    assert max(disagreement(robot).values()) < 1e-9


QUICK = ["--period", "0.002", "--horizon", "0.02"]


def test_the_doctor_compares_both_libraries(tmp_path, capsys, monkeypatch):
    path = saved(tmp_path, ARM)
    found = run_json(capsys, "doctor", path, *QUICK)
    assert found["pinocchio"]["agrees"] and (found["backend"], found["dofs"]) == ("compiled", 2)

    robot = zoplan.load_urdf(path)
    heavier = robot._skeleton.replace('value="1.0"', 'value="1.001"')
    monkeypatch.setattr(
        loading, "load_urdf", lambda *_: dataclasses.replace(robot, _skeleton=heavier)
    )
    with pytest.raises(SystemExit, match="1"):
        main(["doctor", str(path), *QUICK])
    assert "DISAGREES" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("module", "message"),
    [(None, "not installed. Run `pip install pin`"), (types.ModuleType("x"), "is an unrelated")],
)
def test_a_missing_or_wrong_package_is_named(module, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pinocchio", module)
    robot = zoplan.load_urdf(saved(tmp_path, ARM))
    with pytest.raises(ModuleNotFoundError, match=message):
        robot.to_pinocchio(zoplan.State())
