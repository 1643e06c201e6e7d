"""Whole ticks with device="cuda", on a pretended GPU that refuses tensors of the CPU."""

import math

import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, from_xml
from tests.pretend_gpu import is_there, pretend_gpu
from tests.samplers.test_contract import OTHER_OPTIONS, VARIANTS
from zoplan import costs
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.physics.batch.controls import _sent


@pytest.fixture(autouse=True)
def _forget_its_tensors():
    yield
    _sent.cache_clear()


def every_block(traj, params):
    tip, ball = traj.site("tip"), traj.geom("ball")
    return {
        "distance": costs.distance(tip.pos, params["goal"]),
        "moving": costs.distance(ball.pos, params["path"]),
        "function": costs.distance(ball.pos, lambda t: np.stack([t, t, t], -1)),
        "nested": (tip.pos - params["table"]["points"][0]).square().sum(-1),
        "orientation": costs.orientation(tip.quat, [1, 0, 0, 0]),
        "approach": costs.approach(tip.pos, [0.3, 0.1, 0.4]),
        "grasp": costs.grasp(traj.ctrl[..., 0].abs(), tip.pos[..., 0].abs(), tip.pos[..., 1], 1.0),
        "upright": costs.upright(tip.quat),
        "joint_limits": costs.joint_limits(traj, 0.1),
        "velocity_limits": costs.velocity_limits(traj, 1.0),
        "effort": costs.effort(traj, [1.0, 2.0, 3.0]),
        "smoothness": costs.smoothness(traj.qpos, traj.dt),
        "ctrl_rate": 1e-4 * costs.ctrl_rate(traj),
        "gait": costs.gait(traj, {"tip": 0.0}, 0.5, 0.1),
        "clearance": costs.Constraint(-costs.clearance(traj, "lower", ["ball", "floor"])),
    }


def arm_task():
    params = {
        "goal": torch.tensor([0.3, 0.1, 0.4]),
        "path": zoplan.Timed([0, 1], [[0, 0, 0], [1, 1, 1]]),
        "table": {"points": [torch.ones(3)]},
    }
    return zoplan.Task(from_xml(ARM), every_block, params, control_dt=0.02)


def costs_of_ticks(device, sampler="cem", options=None, **settings):
    chosen = {"samples": 64, "horizon": 0.1, "knots": 5, "iterations": 2, "backend": "compiled"}
    planner = zoplan.Planner(
        arm_task(), sampler, device=device, options={sampler: options or {}}, **chosen | settings
    )
    found = [planner.plan(zoplan.State(time=0.02 * tick)).cost for tick in range(4)]
    assert is_there(planner._tick.search.sampler.mean) == (device == "cuda")
    return found


def check_against_the_cpu(*arguments, **settings):
    expected = costs_of_ticks("cpu", *arguments, **settings)
    with pretend_gpu():
        assert costs_of_ticks("cuda", *arguments, **settings) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", VARIANTS | OTHER_OPTIONS)
def test_every_sampler(name):
    check_against_the_cpu(*(VARIANTS | OTHER_OPTIONS)[name])


@pytest.mark.parametrize(
    "settings",
    [
        {"curve": "zero"},
        {"curve": "cubic", "warm_start": "refit"},
        {"curve": "promp"},
        {"kp": 9, "kd": 1, "backend": "mujoco"},
        {"vary": {"mass": 0.2, "qvel": 0.1}, "draws": 2, "risk": "cvar", "backend": "mujoco"},
    ],
    ids=str,
)
def test_every_curve(settings):
    check_against_the_cpu(**settings)


def test_every_cost_block_is_tried():
    blocks = {name for name in costs.__all__ if name.islower()}
    assert blocks <= set(every_block.__code__.co_names)


def test_the_pretended_gpu_refuses_what_a_real_one_would():
    with pretend_gpu():
        there = torch.ones(3, device="cuda")
        assert (there * torch.tensor(2.0)).cpu().numpy().tolist() == [2, 2, 2]
        for wrong in (lambda: there[1:] + torch.ones(2), lambda: np.sum(there.numpy())):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                wrong()


def test_a_run_is_scored_where_its_cost_keeps_its_tensors():
    with pretend_gpu():
        task, own = arm_task(), torch.ones(3, device="cuda")
        task.cost = lambda traj, params: {
            "miss": (traj.qpos * own - params["goal"]).square().sum(-1)
        }
        setup = Setup({"device": "cuda", "backend": "mujoco", "samples": 16, "horizon": 0.1})
        assert -math.inf < run_episode("arm", setup, 3, task=task)["return"] < 0
