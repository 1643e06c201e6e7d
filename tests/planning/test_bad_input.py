"""Each error names its cause, and leaves the planner usable."""

import numpy as np
import pytest

import zoplan
from tests.models import drive, goal_cost, slider_task


def assert_still_works(planner):
    assert drive(planner, 100)[0].qpos[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (zoplan.State(qpos=[0, 1]), "qpos has size 2"),
        (zoplan.State(qvel=[np.nan]), "qvel holds NaN"),
        (zoplan.State(time=np.inf), "time holds NaN or infinity"),
        (np.zeros(2), "zoplan.State or a mujoco.MjData"),
    ],
)
def test_states(state, message):
    planner = zoplan.Planner(slider_task())
    with pytest.raises((ValueError, TypeError), match=message):
        planner.act(state)
    assert_still_works(planner)


@pytest.mark.parametrize("ticks_before", [0, 2])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda traj, _: {"a": traj.qpos}, r"'a' must be .* \[64, 40\] .* not \[64, 40, 1\]"),
        (lambda traj, _: {"a": 1.0}, "'a' must be a tensor .* not float"),
        (lambda traj, _: traj.qpos[..., 0], "must return a dict"),
        (lambda traj, _: traj.site("center"), "Unknown site 'center'. Did you mean 'centre'"),
    ],
)
def test_costs(cost, message, ticks_before):
    planner = zoplan.Planner(task := slider_task())
    drive(planner, ticks_before)
    weights, task.cost, task.weights = task.weights, cost, {}
    with pytest.raises(ValueError, match=message):
        planner.act(zoplan.State())
    task.cost, task.weights = goal_cost, weights
    assert_still_works(planner)


def test_a_weight_for_no_term():
    planner = zoplan.Planner(slider_task())
    planner.task.weights["sped"] = 1.0
    with pytest.raises(ValueError, match=r"'sped'\. Did you mean 'speed'"):
        planner.act(zoplan.State())
    del planner.task.weights["sped"]
    assert_still_works(planner)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sampler": "cme"}, "Unknown sampler 'cme'.*mppi"),
        ({"backend": "gpu"}, "Unknown back end 'gpu'.*compiled"),
        ({"curve": "spline"}, "zero, linear, cubic"),
        ({"samples": 0}, "samples must be a whole number of at least 2"),
        ({"samples": 10**10}, "GiB of memory.*fewer samples"),
        ({"horizon": 1e9}, "GiB of memory.*shorter horizon"),
        ({"horizon": float("nan")}, r"horizon must be a number in \(0, inf\)"),
        ({"threads": 0}, "threads must be"),
        ({"device": "cuda:99"}, "not available.*cpu"),
        ({"options": {"cem": {"elites": 3}}}, "option of cem 'elites'.*elite_fraction"),
        ({"options": {"momentum": 0.3}}, "a table for each sampler"),
    ],
)
def test_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        zoplan.Planner(slider_task(), **settings)
