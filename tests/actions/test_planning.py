"""Planners, controllers and the command line on tasks with actions of their own."""

import json
import pickle

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.actions.scenes import pushing_task, table
from tests.test_package import ROOT
from zoplan.app.cli import main
from zoplan.app.running.setups import Setup
from zoplan.app.viewer.session import Session

GOAL = [0.2, 0.1]  # of the puck's joints


def test_a_planner_pushes_with_a_mocap_body_and_predicts_its_plant():
    planner = zoplan.Planner(task := pushing_task(), backend="compiled")
    data = mujoco.MjData(task.model)
    for _ in range(40):
        plan = pickle.loads(pickle.dumps(planner.plan(data)))
        for _ in range(2):
            planner.apply(data, plan.action(plan.time))
            mujoco.mj_step(task.model, data, 4)
        assert plan.qpos[0] == pytest.approx(data.qpos, abs=1e-9)
    assert data.qpos == pytest.approx(GOAL, abs=0.02)


def test_a_controller_gives_the_poses_of_mocap_bodies():
    task = pushing_task()
    data = mujoco.MjData(task.model)
    with zoplan.Controller(zoplan.Planner(task), lockstep=True) as controller:
        while data.time < 1.6:
            controller.observe(zoplan.State(time=data.time, qpos=data.qpos, qvel=data.qvel))
            command = controller.command(data.time)
            data.mocap_pos[0], data.mocap_quat[0] = np.split(command.mocap["paddle"], [3])
            mujoco.mj_step(task.model, data)
    assert command.status == "ok" and data.qpos == pytest.approx(GOAL, abs=0.02)


def test_the_number_of_samples_can_be_measured(monkeypatch):
    monkeypatch.setattr("zoplan.planning.auto.sample_count._TRIAL_SECONDS", 0.1)
    applied, apply = [], zoplan.Planner.apply
    monkeypatch.setattr(zoplan.Planner, "apply", lambda *given: applied.append(apply(*given)))
    assert zoplan.Planner(pushing_task(), samples="auto").settings.samples >= 8 and applied


def counting_task():
    """Return a task whose control rises by 0.1 at each run. Its cost is the first control."""

    def control(state, action):
        return {"ctrl": 0.1 * state.memory + 1e-3 * action, "memory": state.memory + 1}

    def cost(traj, params):
        if params["fails"]:
            raise RuntimeError("No cost today.")
        return {"first": traj.ctrl[:, 0, 0]}

    actions = zoplan.Actions(control, [0], 1, period=0.02, memory=1, rest=1.0)
    settings = {"samples": 4, "horizon": 0.2, "backend": "mujoco"}
    return zoplan.Task(
        table(), cost, {"fails": False}, None, 0.1, actions=actions, settings=settings
    )


def test_a_controller_runs_the_function_at_its_own_rate_and_rests_without_a_plan():
    task = counting_task()
    with zoplan.Controller(zoplan.Planner(task), lockstep=True) as controller:
        for cycle in range(100):
            task.params["fails"] = cycle >= 60
            controller.observe(zoplan.State(time=0.005 * cycle))
            command = controller.command(0.005 * cycle)
            assert command.ctrl[0] == pytest.approx(0.1 * (cycle // 4), abs=1.1e-3)
            if (
                cycle == 45
            ):  # the plan for 0.2 s begins with run 10, and its first step ends with 14
                assert controller.report().cost == pytest.approx(1.4, abs=1.1e-3)
    assert command.status == "planner error" and command.ctrl[0] == pytest.approx(2.401)


def test_a_planner_keeps_the_memory_until_a_new_episode():
    planner = zoplan.Planner(task := counting_task())
    data = mujoco.MjData(task.model)
    for data.time in (0.0, 0.02, 0.04):
        planner.apply(data, [0.0])
    assert data.ctrl[0] == pytest.approx(0.2)
    assert planner.plan(data).cost == pytest.approx(0.7, abs=1.1e-3)
    assert planner.plan(zoplan.State()).cost == pytest.approx(0.4, abs=1.1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda task: zoplan.Planner(task, ilqg=1), "not for actions"),
        (lambda task: zoplan.Planner(task, estimate_force=True), "move mocap bodies"),
        (lambda task: zoplan.Planner(task, timestep=0.008), "multiple of the model's timestep"),
        (lambda task: zoplan.Planner(task).reset(start=[1, 2, 3]), r"shape \[2\]"),
        (lambda task: zoplan.Planner(task).apply(mujoco.MjData(task.model), [1]), r"shape \[2\]"),
        (lambda task: zoplan.Controller(zoplan.Planner(task), rate_limit=1), "rate_limit is for"),
        (lambda task: zoplan.Objective(task, duration=1), "no actions"),
    ],
)
def test_what_needs_the_models_own_controls_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(pushing_task())


def test_the_command_line_and_the_viewer_drive_such_a_task(tmp_path, capsys):
    (path := tmp_path / "task.py").write_text(
        "from tests.actions.scenes import pushing_task\n"
        "task = pushing_task(reward=lambda traj, params: (traj.qpos[..., 0] > 0.17).float())\n"
    )
    recording = str(tmp_path / "run.mcap")
    assert main(["run", str(path), "--steps", "40", "--json", "--record", recording]) == 0
    assert 15 < json.loads(capsys.readouterr().out)["return"] < 38
    session = Session(str(path), Setup(), tmp_path / "settings.toml")
    for _ in range(10):
        session.tick(None)
    frame = session.frame()
    assert not frame.notice and frame.futures.mocap[-1, 0] > session.plant.data.mocap_pos[0, 0] > 0
    session.set_size("samples", 32)
    session.reset()
    assert not session.frame().notice and not session.plant.data.mocap_pos[0].any()


def test_spot_walks_where_its_policy_is_told():
    planner = zoplan.Planner(task := zoplan.load_task(ROOT / "envs/spot_push"), backend="mujoco")
    mujoco.mj_resetDataKeyframe(task.model, data := mujoco.MjData(task.model), 0)
    for _ in range(150):
        planner.apply(data, [-0.5, 0.0, 0.0])
        mujoco.mj_step(task.model, data, 2)
    assert -1.6 < data.qpos[0] < -1.0 and data.qpos[1:3] == pytest.approx([0, 0.5], abs=0.2)


def narrow_task(proposals):
    """Only controls near a swinging reference earn anything, and sampling never finds them."""

    def cost(traj, params):
        wanted = 8 - 10 * (traj.time - traj.dt).float()
        return {"miss": (traj.ctrl[..., 0] - wanted).abs().clamp(max=0.2)}

    settings = {"samples": 8, "horizon": 0.4, "noise": 0.01, "timestep": 0.005, "backend": "mujoco"}
    return zoplan.Task(table(), cost, control_dt=0.02, proposals=proposals, settings=settings)


def ramp(state):
    return torch.where(state.ctrl > 1, state.ctrl - 0.2, 8.0)


@pytest.mark.parametrize("good", [zoplan.Timed([0, 1], [8, -2]), ramp], ids=["motion", "policy"])
def test_a_proposal_is_taken_where_it_is_better_and_only_there(good):
    poor = zoplan.Timed([0], [-8.0])
    state = zoplan.State(ctrl=[0.0])
    assert zoplan.Planner(narrow_task([poor])).plan(state).cost == pytest.approx(4.0)
    planner = zoplan.Planner(narrow_task([poor, good]))
    assert planner.plan(state).cost < 0.5
    # From here on the policy would begin anew at 8, and the last plan is the better one.
    assert planner.plan(zoplan.State(time=0.06, ctrl=[0.0])).cost < 1.0


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (zoplan.Timed([0], [[1, 2]]), "must give 1 numbers at a time, not 2"),
        (lambda state: state.qpos, r"policy among the proposals.*shape \[1\]"),
        ("walk", "cannot be a str"),
    ],
)
def test_a_proposal_that_does_not_fit_is_refused(proposal, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zoplan.Planner(narrow_task([proposal]))
