import dataclasses

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, drive, from_xml, goal_cost, slider, slider_task


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"backend": "mujoco"},
        {"sampler": "mppi"},
        {"sampler": zoplan.samplers.PredictiveSampling()},
        {"curve": "zero"},
        {"curve": "cubic", "knots": 7},
        {"warm_start": "refit"},
        {"timestep": 0.05, "iterations": 2},
        {"overdrive": 2},
    ],
    ids=str,
)
def test_it_reaches_a_goal_and_follows_it(settings):
    planner = zoplan.Planner(slider_task(), **settings)
    data, actions = drive(planner, 100)
    assert data.qpos[0] == pytest.approx(1, abs=0.05)
    planner.task.params["goal"] = -0.5
    assert drive(planner, 120, data)[0].qpos[0] == pytest.approx(-0.5, abs=0.05)
    assert np.abs(actions).max() <= 5


def test_the_seed_decides_the_actions_and_threads_do_not():
    def actions(**settings):
        task = zoplan.load_task("hopper-hop")
        return drive(zoplan.Planner(task, samples=200, **settings), 15)[1]

    one = actions(seed=3, threads=1)
    assert np.array_equal(one, actions(seed=3, threads=2))
    assert np.array_equal(one, actions(seed=3, threads=5))
    assert not np.array_equal(one, actions(seed=4, threads=1))


def test_reset_repeats_an_episode():
    planner = zoplan.Planner(slider_task())
    first = drive(planner, 5)[1]
    planner.reset()
    assert np.array_equal(first, drive(planner, 5)[1])


@pytest.mark.parametrize("overdrive", [1, 3])
def test_a_plan_predicts_what_mujoco_does_and_what_it_costs(overdrive):
    def cost(traj, params):
        return goal_cost(traj, params) | {"effort": traj.ctrl[..., 0] ** 2}

    task = slider_task(cost=cost, control_dt=0.04)
    task.weights["effort"] = 0.001
    planner = zoplan.Planner(task, overdrive=overdrive, noise=2)
    data = drive(planner, 3)[0]
    plan, distance = planner.plan(data), 0.0
    for time, qpos, ctrl in zip(plan.times, plan.qpos, plan.ctrl, strict=True):
        data.ctrl = plan.action(data.time)
        assert data.ctrl == pytest.approx(ctrl)
        mujoco.mj_step(task.model, data, 2)
        assert (data.time, data.qpos[0]) == pytest.approx((time, qpos[0]))
        distance += (data.qpos[0] - 1) ** 2
    assert plan.terms["distance"] == pytest.approx(distance, rel=1e-4)
    assert plan.terms["effort"] == pytest.approx(0.001 * (plan.ctrl**2).sum(), rel=1e-4)
    assert plan.cost == pytest.approx(sum(plan.terms.values()))
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.cost = 0.0


@pytest.mark.parametrize("sampler", ["cem", "mppi", "ps"])
def test_the_current_plan_is_among_the_samples(sampler):
    planner = zoplan.Planner(slider_task(), sampler, samples=8)
    costs = [planner.plan(zoplan.State()).cost for _ in range(30)]
    assert costs == sorted(costs, reverse=True) and costs[-1] < costs[0]


def test_one_noise_level_suits_weak_and_strong_motors():
    weak = slider('<motor joint="x" gear="70" ctrlrange="-1 1"/>')
    strong = slider('<motor joint="x" ctrlrange="-70 70"/>')
    first, second = (zoplan.Planner(slider_task(m)).act(zoplan.State()) for m in (weak, strong))
    assert 70 * first == pytest.approx(second) and second != 0


def flat_cost(traj, params):
    return {"flat": torch.ones(traj.shape)}


@pytest.mark.parametrize("ctrlrange", ['ctrlrange="-1 3"', ""])
def test_a_position_servo_starts_at_the_pose(ctrlrange):
    model = slider(f'<position joint="x" kp="30" gear="2" {ctrlrange}/>')
    planner = zoplan.Planner(slider_task(model, flat_cost))
    assert planner.act(zoplan.State(qpos=[0.7])) == pytest.approx([1.4])


@pytest.mark.parametrize(
    ("actuator", "scale"),
    [
        ('<motor joint="x"/>', 1),
        ('<motor joint="x" forcerange="-40 40"/>', 40),
        ('<position joint="x"/>', 3),
    ],
)
def test_an_unbounded_actuator_has_the_stated_scale(actuator, scale):
    spreads = []

    def cost(traj, params):
        spreads.append(traj.ctrl[:, 0].std().item())
        return flat_cost(traj, params)

    task = slider_task(slider(actuator, 'range="-3 3"'), cost)
    zoplan.Planner(task, "cem", samples=2000, noise=0.5).plan(zoplan.State())
    assert spreads[-1] == pytest.approx(0.5 * scale, rel=0.1)


@pytest.mark.parametrize("sampler", ["cem", "mppi", "ps"])
def test_constant_costs_cause_no_drift(sampler):
    assert not np.any(drive(zoplan.Planner(slider_task(cost=flat_cost), sampler), 50)[1])


def test_nan_costs_rank_last_and_are_counted():
    def cost(traj, params):
        push = traj.ctrl[:, 0, 0]
        cost.undefined = int((push > 1).sum())
        return {"push": torch.where(push > 1, torch.nan, -push)}

    plan = zoplan.Planner(slider_task(cost=cost)).plan(zoplan.State())
    assert plan.failed == cost.undefined > 0
    assert 0.5 < plan.action(0)[0] <= 1 and not plan.all_failed


def test_when_all_fail_the_previous_plan_stands():
    planner = zoplan.Planner(slider_task())
    before = planner.plan(zoplan.State())
    planner.task.params["goal"] = np.nan
    after = planner.plan(zoplan.State(time=0.1))
    assert after.all_failed and after.failed == after.samples == 64
    for time in (0.1, 0.33):
        assert after.action(time) == pytest.approx(before.action(time))
    planner.task.params["goal"] = 1.0
    assert planner.plan(zoplan.State(time=0.1, qvel=[1e12])).all_failed
    assert not planner.plan(zoplan.State(time=0.12)).all_failed


def test_a_cost_may_start_to_read_something_new():
    def cost(traj, params):
        tip = traj.site("tip").pos if params["by_site"] else traj.sensor("tip")
        return {"distance": (tip - traj.site("goal").pos).norm(dim=-1)}

    def actions(switch):
        planner = zoplan.Planner(zoplan.Task(from_xml(ARM), cost, {"by_site": False}), samples=32)
        data = drive(planner, 2)[0]
        planner.task.params["by_site"] = switch
        return drive(planner, 3, data)[1]

    np.testing.assert_allclose(actions(True), actions(False), atol=1e-5)


def test_it_adopts_the_plants_values_and_follows_edits():
    planner = zoplan.Planner(slider_task())
    planner.reset(slider('<motor joint="x" ctrlrange="-0.1 0.2"/>'))
    assert -0.1 <= planner.act(zoplan.State())[0] <= 0.2
    planner.task.model.actuator_ctrlrange[0] = [2, 3]
    assert 2 <= planner.act(zoplan.State())[0] <= 3
    with pytest.raises(ValueError, match="nq = 3, but the task's has 1"):
        planner.reset(from_xml(ARM))


def test_torchs_global_state_is_left_as_found():
    found = (torch.get_num_threads(), torch.get_rng_state().tolist(), torch.is_grad_enabled())
    drive(zoplan.Planner(slider_task()), 2)
    after = (torch.get_num_threads(), torch.get_rng_state().tolist(), torch.is_grad_enabled())
    assert after == found


def test_a_sampler_object_gets_its_own_settings_and_not_its_parents():
    task = slider_task()
    task.settings["for_sampler"] = {"cma-es": {"samples": 20}, "sv-cma-es": {"samples": 40}}
    assert zoplan.Planner(task, zoplan.samplers.SVCMAES()).settings.samples == 40


def test_an_explicit_exploration_overrides_the_tasks_options():
    (task := slider_task()).settings["options"] = {"cem": {"exploration": 0.9}}
    assert zoplan.Planner(task, exploration=0.2).settings.new_sampler().exploration == 0.2
    assert zoplan.Planner(task).settings.new_sampler().exploration == 0.9
