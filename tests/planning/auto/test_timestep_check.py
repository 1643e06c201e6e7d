"""An automatic timestep is refined when real plans show it to be too coarse, and only then."""

import copy
import math

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.realtime.rig import until
from zoplan.planning.auto.check_schedule import CheckSchedule

PERIOD = 0.02
OWN = 0.002
COARSE = 0.01


def warnings(caplog):
    return [message for message in caplog.messages if "automatic timestep" in message]


def replayed(model, plan):
    """Return the qpos [T, nq] that the plan's controls lead to at the model's own timestep."""
    data = mujoco.MjData(model)
    reached = []
    for data.ctrl in plan.ctrl:
        mujoco.mj_step(model, data, round(PERIOD / OWN))
        reached.append(data.qpos.copy())
    return np.array(reached)


def stick_task(goal):
    """A stick swings into a thin board at a quarter turn."""
    model = from_xml(f"""
    <mujoco><option timestep="{OWN}" gravity="0 0 0"/><worldbody>
      <geom type="box" pos="0 .5 0" size=".01 .1 1"/>
      <body><joint name="j" damping=".1"/>
        <geom type="capsule" fromto="0 0 0 .5 0 0" size=".015" mass="1"/></body>
    </worldbody><actuator><motor joint="j" ctrlrange="-2 2"/></actuator></mujoco>""")

    def cost(traj, params):
        return {"miss": (traj.qpos[..., 0] - params["goal"]).abs()}

    return zoplan.Task(model, cost, {"goal": goal}, control_dt=PERIOD)


def stick_planner(goal=2.5, **settings):
    return zoplan.Planner(stick_task(goal), samples=128, horizon=0.7, threads=1, **settings)


def ball_task(damping=0.25, floor='<geom type="plane" size="1 1 .1"/>', **task):
    """A ball drops by 0.6 m, beside a slider that has nothing to do."""
    model = from_xml(f"""
    <mujoco><option timestep="{OWN}"/><default><geom solref=".02 {damping}"/></default>
      <worldbody>{floor}
        <body pos="2 0 1"><joint name="x" type="slide" axis="1 0 0"/><geom size=".1"/></body>
        <body pos="0 0 .64"><joint type="slide"/><geom size=".04"/></body>
      </worldbody><actuator><motor joint="x" ctrlrange="-9 9"/></actuator></mujoco>""")

    def cost(traj, params):
        return {"effort": traj.ctrl[..., 0] ** 2}

    return zoplan.Task(model, cost, control_dt=PERIOD, **task)


def ball_planner(task, **settings):
    return zoplan.Planner(task, **{"samples": 8, "horizon": 0.8, "threads": 1} | settings)


def rebound(qpos):
    """Return the ball's greatest height after its first impact."""
    return 0.6 + qpos[20:, 1].max()


@pytest.mark.parametrize("idle_ticks", [0, 100])
def test_no_plan_passes_through_a_thin_board(idle_ticks, caplog):
    planner = stick_planner(goal=0.0)
    for tick in range(idle_ticks):
        planner.plan(zoplan.State(time=tick * PERIOD))
    assert planner.settings.timestep == COARSE
    planner.task.params["goal"] = 2.5
    for tick in range(idle_ticks, idle_ticks + 20):
        plan = planner.plan(zoplan.State(time=tick * PERIOD))
    assert plan.qpos.max() < 1.7 and replayed(planner.task.model, plan).max() < 1.7
    assert OWN < planner.settings.timestep < COARSE  # no finer than it must be
    assert len(warnings(caplog)) == 1


def test_a_timestep_that_was_given_is_kept(caplog):
    planner = stick_planner(timestep=COARSE)
    for each in (planner, copy.deepcopy(planner)):
        for _ in range(20):
            plan = each.plan(zoplan.State())
        assert plan.qpos.max() > 2 and each.settings.timestep == COARSE
    assert not warnings(caplog)


def test_the_first_plan_has_the_true_rebound_and_so_have_those_after_an_edit():
    task = ball_task()
    planner = ball_planner(task)
    assert planner.settings.timestep == COARSE
    for mass in (1, 2):
        task.model.dof_armature[0] = mass
        plan = planner.plan(zoplan.State())
        assert rebound(plan.qpos) == pytest.approx(rebound(replayed(task.model, plan)), abs=0.08)
        assert len(plan.times) == 40 and plan.times[0] == PERIOD


def test_an_edit_that_makes_a_ball_lively_is_noticed():
    task = ball_task(damping=1)
    planner = ball_planner(task, backend="mujoco")
    for tick in range(30):
        planner.plan(zoplan.State(time=tick * PERIOD))
    assert planner.settings.timestep == COARSE
    task.model.geom_solref[:, 1] = 0.25
    assert rebound(planner.plan(zoplan.State(time=30 * PERIOD)).qpos) < 0.3


def test_the_check_moves_mocap_bodies():
    """The tray is under the ball only because its motion takes it there."""
    tray = '<body name="tray" mocap="true" pos="-3 0 -.2"><geom type="box" size=".5 .5 .2"/></body>'

    def motion(time):
        return np.stack([np.minimum(20 * time - 3, 0), 0 * time, 0 * time - 0.2], axis=-1)

    planner = ball_planner(ball_task(floor=tray, mocap={"tray": motion}), backend="mujoco")
    assert 0 < rebound(planner.plan(zoplan.State()).qpos) < 0.3


def test_an_episode_repeats_after_a_reset_and_in_a_copy(caplog):
    def episode(planner):
        actions = [planner.act(zoplan.State(time=tick * PERIOD))[0] for tick in range(20)]
        return actions, planner.settings.timestep

    planner = stick_planner()
    first = episode(planner)
    assert first[1] < COARSE and episode(copy.deepcopy(planner)) == first
    planner.reset()
    assert planner.settings.timestep == COARSE and episode(planner) == first
    assert len(warnings(caplog)) == 1


def test_a_hopping_robot_keeps_its_timestep():
    built_in = zoplan.load_task("hopper-hop")
    task = zoplan.Task(built_in.model, built_in.cost, built_in.params, control_dt=PERIOD)
    planner = zoplan.Planner(task, samples=8, horizon=0.8, threads=1, backend="mujoco")
    data = mujoco.MjData(task.model)
    for _ in range(30):
        data.ctrl = planner.act(data)
        mujoco.mj_step(task.model, data, 4)
    assert planner.settings.timestep == 2 * task.model.opt.timestep


@pytest.mark.parametrize("process", [False, True])
def test_a_controller_refines_it_and_records_that(process, caplog, tmp_path):
    task = ball_task()
    task.cost = lambda traj, params: {"height": 0.6 + traj.qpos[:, 20:, 1].amax(dim=1)}
    planner = ball_planner(task)
    path = tmp_path / "run.mcap"
    with zoplan.Controller(planner, process=process, predict=False, record=path) as controller:

        def is_true():
            controller.observe(zoplan.State())
            return controller.report().cost < 0.3

        until(is_true)
        task.model.dof_armature[0] = 1
        plans = controller.report().plans
        until(lambda: controller.observe(zoplan.State()) and controller.report().plans > plans + 3)
        assert is_true()
    assert len(warnings(caplog)) == 1 and planner.settings.timestep == COARSE
    recorded = [each["settings"]["timestep"] for each in zoplan.load_recording(path).settings]
    assert recorded[0] == COARSE and recorded[-1] < COARSE


def test_a_controller_plans_on_and_follows_edits_while_the_finer_kernel_compiles(monkeypatch):
    held = [True]
    monkeypatch.setattr(
        "zoplan.physics.engine.Engine.is_ready",
        lambda engine, request: engine.model.opt.timestep == COARSE or not held,
    )
    seen = []
    task = ball_task()

    def cost(traj, params):
        seen.append((traj.model.opt.timestep, traj.model.dof_armature[0]))
        return {"effort": traj.ctrl[..., 0] ** 2}

    task.cost = cost
    with zoplan.Controller(ball_planner(task, backend="mujoco"), predict=False) as controller:
        tick = controller._planning._worker.tick
        until(lambda: controller.observe(zoplan.State()) and tick._finer is not None)
        task.model.dof_armature[0] = 1
        until(lambda: controller.observe(zoplan.State()) and seen[-1] == (COARSE, 1))
        held.clear()
        until(lambda: controller.observe(zoplan.State()) and seen[-1][0] < COARSE)
    assert seen[-1][1] == 1


@pytest.mark.parametrize("costs", [[1.0], [1.0, math.inf], np.random.default_rng(0).pareto(1, 999)])
@pytest.mark.parametrize("is_edited", [False, True])
def test_checks_never_cost_more_than_was_earned_and_never_stop(costs, is_edited):
    schedule = CheckSchedule()
    checked = []
    for tick in range(5000):
        schedule.note_tick(tick * PERIOD, costs[tick % len(costs)], tick * is_edited, 0.01)
        if schedule.take_check():
            checked.append(tick)
    assert checked[0] == 0 and len(checked) <= 50 + 13 and np.diff(checked).max() <= 200
