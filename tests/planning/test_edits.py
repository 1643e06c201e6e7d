"""A planner follows edits to its model at the next tick, and cheaply."""

import copy
import gc
import pickle
import weakref

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from zoplan.planning import planning_model

CART = """<mujoco><option timestep="0.005" gravity="0 0 0"/><worldbody>
  <body name="mark" mocap="true" pos="1 0 1"/><geom name="post" size=".1" pos="3 0 0"/>
  <geom type="cylinder" size=".1 .1" pos="-3 0 0"/>
  <body name="cart"><joint name="x" type="slide" axis="1 0 0"/>
    <geom name="load" type="box" size=".1 .1 .1" mass="1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-10 10"/></actuator>
<custom><numeric name="gain" data="1"/></custom></mujoco>"""
SMALL = {"samples": 4, "horizon": 0.1, "noise": 0.5, "timestep": 0.01, "backend": "mujoco"}


def reporting(traj, params):
    """Each term tells what the planner takes one value to be."""
    one = traj.qpos[:, 0, 0] * 0 + 1
    return {
        "mark": traj.body("mark").pos[:, 0, 0],
        "gap": zoplan.costs.clearance(traj, "load", "post")[:, 0],
        "mass": one * traj.model.body_mass[2],
        "gain": one * traj.model.numeric_data[0],
    }


def cart(cost=reporting, **settings):
    task = zoplan.Task(from_xml(CART), cost, control_dt=0.02)
    return task.model, zoplan.Planner(task, threads=1, **SMALL | settings)


def test_the_next_tick_has_the_new_defaults_of_what_a_state_leaves_out():
    model, planner = cart()
    planner.plan(zoplan.State())
    model.body("mark").pos[0] = 2
    assert planner.plan(zoplan.State(time=0.02)).terms["mark"] == 2


def test_a_cost_reads_user_data_that_was_edited():
    model, planner = cart()
    planner.plan(zoplan.State())
    model.numeric_data[0] = 4
    assert planner.plan(zoplan.State(time=0.02)).terms["gain"] == 4


def test_a_copy_has_the_edits_since_the_last_tick():
    model, planner = cart()
    model.body_mass[2] = 3
    assert pickle.loads(pickle.dumps(planner)).plan(zoplan.State()).terms["mass"] == 3


def test_an_edit_changes_only_its_own_entries_of_an_adopted_model():
    model, planner = cart()
    plant = copy.copy(model)
    plant.body_mass[2] = 3
    planner.reset(plant)
    model.body_mass[1] = 9
    assert planner.plan(zoplan.State()).terms["mass"] == 3


def test_a_plan_keeps_its_model_through_later_edits():
    model, planner = cart(lambda traj, params: {"far": -traj.qpos[..., 0]})
    planner.reset(start=[5.0])
    plan = planner.plan(zoplan.State())
    for tick in range(1, 9):
        model.body_mass[2] += 1
        planner.plan(zoplan.State(time=0.02 * tick))
    assert plan.ctrl.any()
    assert plan.qvel[:, 0] == pytest.approx(0.02 * plan.ctrl[:, 0].cumsum())  # of a unit mass


@pytest.mark.parametrize("settings", [{}, {"kp": 9.0, "kd": 1.0}, {"contacts": "capsules"}])
def test_edits_after_the_first_copy_no_whole_model(settings, monkeypatch):
    model, planner = cart(lambda traj, params: {"far": -traj.qpos[..., 0]}, **settings)
    data = mujoco.MjData(model)
    gc.disable()  # copies must become free without a collection
    try:
        for tick in range(12):
            model.body_mass[2] += tick % 3 == 1
            data.ctrl = planner.act(data)
            mujoco.mj_step(model, data, 4)
            if tick == 1:
                monkeypatch.setattr(mujoco.MjModel, "__copy__", None)
                monkeypatch.setattr(planning_model, "replace_contacts", None)
    finally:
        gc.enable()
    planned = planner._tick.model.engine.model
    assert planned.body_mass[2] == 5
    assert (planned.geom_type != model.geom_type).any() == ("contacts" in settings)


@pytest.mark.parametrize(("time_constant", "is_named"), [(0.01, True), (0.03, False)])
def test_a_contact_that_has_become_too_stiff_for_the_timestep_is_named(
    time_constant, is_named, caplog
):
    model, planner = cart()
    model.geom_solref[:, 0] = time_constant
    planner.plan(zoplan.State())
    assert ("a timestep of 0.005 s or less" in caplog.text) == is_named


def test_clearance_follows_a_box_that_has_grown():
    model, planner = cart()
    planner.plan(zoplan.State())
    model.geom("load").size = 0.5
    gap = planner.plan(zoplan.State()).terms["gap"]
    assert gap == pytest.approx(3 - 0.1 - 0.5 - np.hypot(0.5, 0.5), abs=0.01)  # to its capsule


def test_the_building_blocks_keep_no_model_alive():
    models = []

    def cost(traj, params):
        models.append(weakref.ref(traj.model))
        limits = zoplan.costs.joint_limits(traj) + zoplan.costs.velocity_limits(traj, 1.0)
        return reporting(traj, params) | {"limits": limits}

    cart(cost)[1].plan(zoplan.State())
    gc.collect()
    assert models and all(model() is None for model in models)


def test_a_servo_keeps_its_references_when_the_motors_gain_is_edited():
    actions = []
    for gain in (1, 2):
        model, planner = cart(lambda traj, params: {"far": -traj.qpos[..., 0]}, kp=0.5, kd=0.1)
        for _ in range(3):
            planner.plan(zoplan.State())
        model.actuator_gainprm[0, 0] = gain
        actions.append(planner.plan(zoplan.State()).ctrl)
    assert actions[0].any() and actions[1] == pytest.approx(actions[0] / 2)
