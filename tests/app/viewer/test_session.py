"""What the viewer's controls do, without a browser."""

import socket

import mujoco
import numpy as np
import pytest
import torch

from tests.test_package import ROOT
from zoplan.app.cli import main
from zoplan.app.running.config import read_setup
from zoplan.app.running.params import set_param
from zoplan.app.running.setups import Setup, make_planner
from zoplan.app.viewer.playback import Playback
from zoplan.app.viewer.session import Session
from zoplan.app.viewer.traces import Traces
from zoplan.recording.reader import load_recording
from zoplan.samplers.names import SAMPLERS


def session_for(name, tmp_path, **settings):
    return Session(str(name), Setup({"samples": 128} | settings), tmp_path / "settings.toml")


def run(session, ticks):
    for _ in range(ticks):
        session.tick(None)
    return session.frame()


@pytest.mark.parametrize(
    ("name", "place", "follower"),
    [
        ("reacher-hard", [0.1, -0.1, 0.01], "finger"),
        (ROOT / "envs/dribbler", [-0.4, 0.2, 0.05], "ball"),
    ],
)
def test_the_robot_follows_a_dragged_goal(name, place, follower, tmp_path):
    session = session_for(name, tmp_path)
    (goal,) = session.frame().goals
    session.move_goal(goal.kind, goal.name, np.array(place))
    assert run(session, 200).goals[0].position.tolist() == place
    assert np.linalg.norm(session.plant.data.body(follower).xpos - place) < 0.05


def test_every_sampler_takes_over_from_the_last(tmp_path):
    session = session_for("cartpole-swingup", tmp_path)
    cost = sum(run(session, 50).ticks[-1].terms.values())
    for name in SAMPLERS:
        session.set_sampler(name)
        frame = run(session, 1)
        assert (frame.sampler, frame.notice) == (name, "")
        assert sum(frame.ticks[-1].terms.values()) < 1.1 * cost
    session.reset()
    assert run(session, 1).ticks[-1].time == 0


def test_the_planners_sizes_change_while_it_runs_and_are_saved(tmp_path):
    session = session_for("reacher-easy", tmp_path, noise=[0.5, 0.25])
    run(session, 5)
    for name, value in (wanted := {"samples": 48, "horizon": 0.2, "noise": 1.0}).items():
        session.set_size(name, value)
    frame = run(session, 1)
    assert (frame.sizes, frame.notice, session._plan.samples) == (wanted, "", 48)
    times, controls = frame.planned
    assert times[0] == frame.ticks[-1].time and len(times) == 10
    assert controls[0] == pytest.approx(session.plant.data.ctrl) == frame.ticks[-1].ctrl
    session.set_size("horizon", -1.0)
    assert "horizon" in session.frame().notice and session.frame().sizes == wanted
    session.save()
    assert (
        read_setup(tmp_path / "settings.toml").settings.items()
        >= {"horizon": 0.2, "noise": [1, 0.5]}.items()
    )


def test_the_traces_end_where_the_plan_does(tmp_path):
    session = session_for("reacher-easy", tmp_path)
    futures, model, plan = run(session, 3).futures, session.plant.model, session._plan
    lines = Traces(model).lines(futures, futures.model, plan.time, 1.0)
    (data := mujoco.MjData(model)).qpos = plan.qpos[-1]
    mujoco.mj_kinematics(model, data)
    ends = [line.pos + line.mat[:, 2] * line.size[2] for line in lines[11::12]]
    np.testing.assert_allclose(ends[0], data.geom("finger").xpos, atol=1e-4)
    assert len(ends) == 8 and np.ptp(ends, axis=0).max() > 1e-3


def test_a_value_that_breaks_the_cost_pauses_until_it_is_mended(tmp_path, monkeypatch):
    def cost(traj, params):
        pitch = torch.nn.functional.softshrink(traj.qpos[..., 2], params["free_pitch"])
        return {"speed": -traj.qvel[..., 0], "pitch": pitch**2}

    monkeypatch.setattr("zoplan.tasks.suite.cheetah._cost", cost)
    session = session_for("cheetah-run", tmp_path)
    session.set_param("free_pitch", -1.0)
    frame = run(session, 1)
    assert frame.is_paused and "Error" in frame.notice
    session.set_sampler("mppi")
    assert session.frame().sampler == "cem"
    session.set_param("free_pitch", 0.2)
    assert not run(session, 1).is_paused


def test_saved_settings_load_and_replace_nothing(tmp_path):
    (tmp_path / "settings.toml").write_text("mine")
    session = session_for("cheetah-run", tmp_path)
    session.set_weight("pitch", 2.5)
    session.set_param("speed", 3.0)
    session.set_sampler("mppi")
    session.save()
    planner = make_planner("cheetah-run", read_setup(tmp_path / "settings-2.toml"))
    assert planner.settings == session.planner.settings and planner.settings.sampler == "mppi"
    assert (planner.task.weights["pitch"], planner.task.params["speed"]) == (2.5, 3.0)
    assert (tmp_path / "settings.toml").read_text() == "mine"


def test_playback_shows_the_recorded_states(tmp_path):
    assert main(["run", "cartpole-swingup", "--steps", "30", "--record", f"{tmp_path}/a.mcap"]) == 0
    recording = load_recording(tmp_path / "a.mcap")
    (playback := Playback(recording, recording.model())).pause(True)
    playback.seek(0.21)
    frame = playback.frame()
    assert frame.state[1:3].tolist() == recording.states["qpos"][20].tolist()
    assert len(frame.ticks) == 21


def test_a_port_that_is_taken(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["view", "cartpole-swingup", "--port", str(taken.getsockname()[1])]) == 2
    assert "already in use" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "value", "expected"),
    [
        (torch.tensor([0, 0, 1]), [0.5, 0, 0.25], torch.tensor([0.5, 0, 0.25])),
        (torch.tensor([0, 1]), [2.0, 3.0], torch.tensor([2, 3])),
        (np.array([0, 1]), [0.5, 1], np.array([0.5, 1])),
        ((0, 0), [1, 2], (1, 2)),
        ([torch.zeros(1), torch.ones(1)], [[2], [3]], [torch.tensor([2.0]), torch.tensor([3.0])]),
    ],
)
def test_a_param_keeps_its_form_and_loses_no_fraction(old, value, expected):
    set_param(params := {0: old}, "0", value)
    assert repr(params[0]) == repr(expected)
