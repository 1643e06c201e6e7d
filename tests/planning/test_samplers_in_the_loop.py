import itertools

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, drive, from_xml, slider, slider_task
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.samplers.names import SAMPLERS


@pytest.mark.parametrize("curve", ["linear", "promp"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_reaches_the_goal(sampler, curve):
    planner = zoplan.Planner(slider_task(), sampler, curve=curve, knots=7)
    data, actions = drive(planner, 130)
    assert data.qpos[0] == pytest.approx(1, abs=0.1) and np.abs(actions).max() <= 5


def test_promps_are_the_default_of_cas_more():
    for sampler in ("cas-more", zoplan.samplers.CASMORE()):
        assert zoplan.Planner(slider_task(), sampler).settings.curve == "promp"


def test_stein_particles_keep_both_modes_and_commit_to_one():
    def cost(traj, params):
        return {"either end": (traj.ctrl[..., 0].mean(1).abs() - 3).square()}

    def pushes_and_modes(commitment):
        options = {"sv-cma-es": {"commitment": commitment, "particles": 8}}
        task = slider_task(cost=cost)
        planner = zoplan.Planner(task, "sv-cma-es", 129, knots=3, exploration=0.2, options=options)
        plans = [planner.plan(zoplan.State(time=0.02 * tick)) for tick in range(200)]
        pushes = np.array([plan.ctrl.mean() for plan in plans[10:]])
        return pushes, set(planner._tick.search.sampler.means.mean(1).sign().tolist())

    pushes, modes = pushes_and_modes(zoplan.samplers.SVCMAES.commitment)
    assert modes == {-1, 1}
    assert np.abs(np.abs(pushes) - 3).max() < 0.3
    assert len(set(np.sign(pushes))) == 1
    assert np.count_nonzero(np.diff(np.sign(pushes_and_modes(0)[0]))) > 10


def test_a_promp_plan_continues_the_last_one_smoothly():
    planner = zoplan.Planner(slider_task(slider('<motor joint="x"/>')), curve="promp", knots=8)
    plans = [planner.plan(zoplan.State(time=0.02 * tick)) for tick in range(30)]
    assert plans[0].action(0) == pytest.approx(0, abs=1e-6)
    for old, new in itertools.pairwise(plans):
        before, after = (np.array([p.action(new.time + t) for t in (0, 1e-5)]) for p in (old, new))
        assert after[0] == pytest.approx(before[0], abs=1e-3)
        assert np.diff(after.T) / 1e-5 == pytest.approx(np.diff(before.T) / 1e-5, abs=0.05)
    assert abs(plans[-1].action(0.6)[0]) > 0.1


def arm_task():
    def cost(traj, params):
        return {
            "distance": (traj.site("tip").pos - traj.site("goal").pos).norm(dim=-1),
            "effort": 0.001 * traj.ctrl.square().sum(-1),
        }

    model = from_xml(ARM.replace('timestep="0.01"', 'timestep="0.002"'))
    settings = {"kp": [20, 60, 20], "kd": [1, 3, 0.5], "samples": 128, "horizon": 0.5}
    return zoplan.Task(model, cost, control_dt=0.02, settings=settings | {"noise": 0.1})


def test_references_start_at_the_joints_position_and_velocity():
    state = zoplan.State(qpos=[0.3, -0.4, 0.5], qvel=[1.0, -0.5, 0.2])
    plan = zoplan.Planner(arm_task()).plan(state)
    np.testing.assert_allclose(plan.action(0, state), 0, atol=1e-4)
    lagging = zoplan.State(qpos=[0.29, -0.4, 0.47], qvel=[1.0, -1.0, 0.2])
    np.testing.assert_allclose(plan.action(0, lagging), [0.2, 1.5, 0.6 / 3], atol=1e-4)


def test_the_kernel_tracks_as_a_pd_law_on_the_unmodified_plant_does():
    planner = zoplan.Planner(task := arm_task(), noise=1.0, timestep=0.002)
    plan = planner.plan(data := mujoco.MjData(task.model))
    distance, efforts = 0.0, []
    for step, qpos in enumerate(plan.qpos):
        efforts.append(plan.action(0.02 * step, data))
        np.testing.assert_allclose(plan.action(0.02 * step), efforts[-1], atol=1e-6)
        for _ in range(10):
            data.ctrl = plan.action(0.02 * step, data)
            mujoco.mj_step(task.model, data)
        mujoco.mj_forward(task.model, data)
        np.testing.assert_allclose(data.qpos, qpos, atol=1e-8)
        distance += np.linalg.norm(data.site("tip").xpos - data.site("goal").xpos)
    assert planner.backend == "compiled"
    assert plan.terms["distance"] == pytest.approx(distance, rel=1e-3)
    assert plan.terms["effort"] == pytest.approx(0.001 * np.square(efforts).sum(), rel=1e-2)
    assert np.abs(efforts).max(axis=0)[2] == 1  # the motor's limit was reached


def test_tracking_reaches_a_target_in_dm_control():
    setup = Setup().with_settings(kp=0.1, kd=0.01, samples=256, noise=0.5)
    assert run_episode("reacher-easy", setup, 100)["return"] > 50


@pytest.mark.parametrize("curve", ["linear", "promp"])
def test_a_conditioned_promp_is_the_samplers_start(curve):
    times, seen = np.linspace(0, 0.8, 41), []
    shown = [height * np.sin(np.pi * times / 0.8)[:, None] ** 2 for height in (1, 2, 3)]
    start = zoplan.ProMP.fit(shown, 0.8).condition(0.4, [2.5], std=0.1)

    def cost(traj, params):
        seen.append(traj.ctrl[:, 20, 0])
        return {"flat": torch.ones(traj.shape)}

    planner = zoplan.Planner(slider_task(cost=cost), "cma-es", 500, curve=curve, knots=14)
    planner.reset(start=start)
    plan = planner.plan(zoplan.State())
    np.testing.assert_allclose(plan.ctrl, start.positions(times[:-1]), atol=0.1)
    assert seen[-1].std() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kp": 1.0}, "both kp and kd"),
        ({"kp": 0, "kd": 1}, r"kp must be a number in \(0, inf\)"),
        ({"kp": [1, 2], "kd": 1}, "one number or 1"),
        ({"kp": 1, "kd": 1, "curve": "linear"}, "Valid choices: promp"),
        ({"sampler": "sv-cma-es", "samples": 10}, "population of at least 16"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        zoplan.Planner(slider_task(), **settings)


def test_tracking_needs_motors():
    task = slider_task(slider('<position name="servo" joint="x"/>'))
    with pytest.raises(ValueError, match="actuator 'servo' is not one"):
        zoplan.Planner(task, kp=1, kd=1)
