"""A force that the model lacks is found, and nothing else is taken for one."""

import copy
import pickle

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.planning.robots import QUICK, arm, hold, quadrotor
from tests.realtime.rig import Rig, planner_for, rail, watch_starts
from zoplan.app.running.config import read_setup
from zoplan.estimation.force_residual import Replay
from zoplan.physics.model.state import state_slices

MOTOR = '<motor joint="x" ctrlrange="-20 20"/>'


def pushed(model, force=3.0):
    plant = copy.copy(model)
    plant.opt.gravity[0] = force
    return plant


def held(plan, data, steps):
    data.ctrl = plan.action(plan.time)
    mujoco.mj_step(data.model, data, steps)


def followed(plan, data, steps):
    for _ in range(steps):
        data.ctrl = plan.action(data.time, data)
        mujoco.mj_step(data.model, data)


def halved(plan, data, steps):
    data.ctrl = plan.action(plan.time) / 2 + 1
    mujoco.mj_step(data.model, data, steps)


def filtered(plan, data, steps):
    for _ in range(steps):
        data.ctrl += 0.1 * (plan.action(plan.time) - data.ctrl)
        mujoco.mj_step(data.model, data)


def ignored(plan, data, steps):
    mujoco.mj_step(data.model, data, steps)


def whole(data):
    return data


def joints(data):
    return zoplan.State(time=data.time, qpos=data.qpos, qvel=data.qvel)


def noisy(seed=0):
    normal = np.random.default_rng(seed).normal
    return lambda data: zoplan.State(
        time=data.time, qpos=normal(data.qpos, 0.002), qvel=normal(data.qvel, 0.02)
    )


def run(planner, plant, ticks, apply=held, measure=whole, data=None):
    """The estimates [ticks, nv] and the positions [ticks, nq]."""
    data, rows = data or mujoco.MjData(plant), []
    for _ in range(ticks):
        apply(planner.plan(measure(data)), data, round(0.02 / plant.opt.timestep))
        rows.append((planner._completer.force, data.qpos.copy()))
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_a_quadrotor_with_a_payload_has_no_offset():
    model, errors = quadrotor(), []
    plant = copy.copy(model)
    plant.body("drone").mass *= 1.15
    mujoco.mj_setConst(plant, mujoco.MjData(plant))
    settings = {"horizon": 0.8, "knots": 6, "noise": 0.1, "exploration": 0.1, "timestep": 0.01}
    for estimates in (True, False):
        task = hold(model, model.qpos0, speed=0.03)
        planner = zoplan.Planner(
            task, "cma-es", 96, threads=1, estimate_force=estimates, **settings
        )
        forces, qpos = run(planner, plant, 150)
        errors.append(abs(qpos[-25:, 2].mean() - 1))
        assert forces[-1, 2] == pytest.approx(-0.15 * 9.81 * estimates, abs=0.1)
    assert errors[0] < 0.02 and errors[1] > 0.06


def test_an_arm_finds_the_torques_of_its_load():
    settings = {"sampler": "cma-es", "samples": 32, "noise": 0.03, "exploration": 0.2}
    planner = zoplan.Planner(hold(arm(), [0, 0]), **QUICK | settings)
    forces, qpos = run(planner, arm(load=0.5), 125)
    assert forces[-1] == pytest.approx([0.5 * 9.81 * 0.6, 0.5 * 9.81 * 0.3], rel=0.15)
    assert np.abs(qpos[-25:].mean(axis=0)).max() < 0.03


@pytest.mark.parametrize(
    ("actuator", "how", "settings"),
    [
        (MOTOR, {}, {}),
        (MOTOR, {"apply": followed}, {}),
        (MOTOR, {"apply": halved}, {}),
        (MOTOR, {"measure": noisy()}, {}),
        (MOTOR, {"apply": followed}, {"kp": 50.0, "kd": 10.0, "curve": "promp"}),
        ('<position joint="x" kp="2000" kv="150" ctrlrange="-1 1"/>', {}, {}),
    ],
    ids=["held", "followed", "halved", "noisy", "pd", "stiff servo"],
)
def test_a_steady_push_is_found(actuator, how, settings):
    model = rail(actuator)
    planner = zoplan.Planner(hold(model, 0.2), **QUICK | settings)
    forces, _ = run(planner, pushed(model), 90, **how)
    assert forces[-1, 0] == pytest.approx(3, abs=0.15)
    planner.reset()
    assert not planner._completer.force.any()


def test_the_plan_is_moved_by_what_cancels_the_force():
    task = zoplan.Task(model := rail(), lambda traj, params: {"none": 0 * traj.qvel[..., 0]})
    task.control_dt = 0.02
    planner, data = zoplan.Planner(task, **QUICK), mujoco.MjData(plant := pushed(model))
    run(planner, plant, 60, data=data)
    assert data.ctrl == pytest.approx(-3, abs=0.1)


def test_a_push_that_ends_is_forgotten_and_a_settled_one_is_seldom_looked_at(monkeypatch):
    model, looks, lacking = rail(), [], Replay.force_residual
    planner, data = zoplan.Planner(hold(model, 0.2), **QUICK), mujoco.MjData(plant := pushed(model))
    run(planner, plant, 60, data=data)
    monkeypatch.setattr(Replay, "force_residual", lambda *given: looks.append(1) or lacking(*given))
    run(planner, plant, 60, data=data)
    assert len(looks) <= 6
    plant.opt.gravity[0] = 0
    assert not run(planner, plant, 100, data=data)[0][-1].any()
    looks.clear()
    run(planner, plant, 60, data=data)
    assert len(looks) <= 6


@pytest.mark.parametrize(
    ("apply", "measure"),
    [(a, m) for a in (held, followed, ignored) for m in (whole, joints)]
    + [(halved, whole), (filtered, whole), (held, noisy())],
)
def test_a_right_model_has_none_whatever_the_user_does(apply, measure):
    model = arm()
    planner = zoplan.Planner(hold(model, [-1, 1]), **QUICK | {"timestep": 0.02})
    assert not run(planner, model, 60, apply, measure)[0].any()


def test_a_right_model_keeps_its_actions():
    model = arm()
    planners = (zoplan.Planner(hold(model, 1), **QUICK, estimate_force=on) for on in (True, False))
    assert np.array_equal(*(run(planner, model, 30)[1] for planner in planners))


@pytest.mark.parametrize("part", ["qpos", "qvel"])
@pytest.mark.parametrize("force", [0.0, 3.0])
def test_jumps_and_impacts_do_not_move_it(part, force):
    def jolted(plan, data, steps):
        held(plan, data, steps)
        getattr(data, part)[:] += 0.5 * (round(data.time / 0.02) % 7 == 0)

    model = rail()
    planner = zoplan.Planner(hold(model, 0), **QUICK)
    forces, _ = run(planner, pushed(model, force), 100, jolted, noisy())
    assert np.abs(forces[-25:] - force).max() <= 0.1 * force


def test_unrelated_states_teach_nothing():
    planner, normal = zoplan.Planner(hold(arm(), 0), **QUICK), np.random.default_rng(0).normal
    for tick in range(80):
        swept = {"qpos": [0.001 * tick, 0]}
        state = swept if tick < 40 else {"qpos": normal(0, 0.5, 2), "qvel": normal(0, 1, 2)}
        planner.plan(zoplan.State(time=0.02 * tick, **state))
        assert not planner._completer.force.any()


def test_data_that_only_carries_measurements_teaches_nothing():
    carrier = mujoco.MjData(model := arm())

    def measure(data):
        carrier.time, carrier.qpos, carrier.qvel = data.time, data.qpos, data.qvel
        return carrier

    assert not run(zoplan.Planner(hold(model, 0), **QUICK), model, 40, held, measure)[0].any()


def test_activations_that_are_left_out_are_no_force():
    model = rail('<general joint="x" dyntype="filter" dynprm=".1" ctrlrange="-20 20"/>', "0 0 1")
    assert not run(zoplan.Planner(hold(model, 0), **QUICK), model, 40, held, joints)[0].any()


def test_a_contact_hides_only_the_joints_that_it_acts_on():
    model = from_xml("""
    <mujoco><option timestep="0.005"/><worldbody><geom type="plane" size="1 1 .1" condim="1"/>
      <body pos="0 0 .1"><joint name="x" type="slide" axis="1 0 0"/>
        <joint type="slide" axis="0 0 1"/><geom size=".1" mass="1" condim="1"/></body>
    </worldbody><actuator><motor joint="x" ctrlrange="-20 20"/></actuator></mujoco>""")
    plant = pushed(model)
    plant.opt.gravity[2] = -20
    forces, _ = run(zoplan.Planner(hold(model, 0), **QUICK), plant, 60)
    assert forces[-1, 0] == pytest.approx(3, abs=0.1) and not forces[:, 1].any()


@pytest.mark.parametrize("force", [0.0, 3.0])
def test_under_the_controller(force):
    planner = planner_for(sampler="cem", noise=0.2, backend="mujoco", samples=24, horizon=0.4)
    with zoplan.Controller(planner, delay=0.01) as controller:
        rig = Rig(controller, pushed(planner.task.model, force))
        rig.run(1.2)
        starts = watch_starts(controller)
        rig.run(0.05)
    assert starts[-1][state_slices(planner.task.model)["qfrc_applied"]] == pytest.approx(
        force, rel=0.03, abs=0
    )


def test_the_setting(tmp_path):
    (path := tmp_path / "off.toml").write_text("estimate_force = false")
    planner = zoplan.Planner(hold(rail(), 0), **QUICK | read_setup(path).settings)
    assert pickle.loads(pickle.dumps(planner.settings)).estimate_force is False
    with pytest.raises(ValueError, match="estimate_force must be true or false"):
        zoplan.Planner(planner.task, estimate_force="no")
