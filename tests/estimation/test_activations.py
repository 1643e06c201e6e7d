"""States from encoders, which do not tell the actuators' activations."""

import copy

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import slider, slider_task

SETTINGS = {"sampler": "cem", "noise": 0.1, "backend": "mujoco", "threads": 1, "samples": 16}
INTEGRATOR = '<intvelocity joint="x" kp="40" kv="10" ctrlrange="-1 1" actrange="-5 5"/>'
# Each with the activations at which it rests at 1.
ACTUATORS = {
    "integrator": (INTEGRATOR, [1]),
    "filter": ('<position joint="x" kp="40" kv="10" timeconst=".2" gear=".5"/>', [0.5]),
    "cylinder": ('<cylinder joint="x" timeconst=".1" area="2" bias="0 -8 -3"/>', [4]),
    "muscle": ('<muscle joint="x" lengthrange="0 2" force="5" timeconst=".05 .1"/>', [0]),
    "pid": ('<pid joint="x" kp="40" kv="10" ki="5" slewmax="1"/>', [1, 0]),
    "integral": ('<pid joint="x" kp="40" kv="10" ki="5"/>', [0]),
    "dcmotor": (
        '<dcmotor joint="x" resistance="1" motorconst="1 1" inductance=".05 0" input="pos"'
        ' controller="20 2 5 1 0 0"/>',
        [1, 0, 0],
    ),
    "delay": ('<motor joint="x" ctrlrange="-5 5" delay=".04" nsample="4"/>', []),
}


def encoders(data):
    return zoplan.State(time=data.time, qpos=data.qpos, qvel=data.qvel)


def at_rest(actuator, act):
    data = mujoco.MjData(slider(actuator))
    data.qpos, data.act = 1.0, act
    return zoplan.Planner(slider_task(data.model), horizon=0.4, **SETTINGS), data


def predicted(plan, data):
    """Where the plan's first controls really lead."""
    data = copy.copy(data)
    for data.ctrl in plan.ctrl[:5]:
        mujoco.mj_step(data.model, data)
    return data.qpos


@pytest.mark.parametrize("kind", ACTUATORS)
def test_plans_predict_as_if_the_activations_were_measured(kind):
    planner, data = at_rest(*ACTUATORS[kind])
    planner.task.params["goal"] = 0.5
    for _ in range(8):
        plan = planner.plan(encoders(data))
        assert plan.qpos[4] == pytest.approx(predicted(plan, data), abs=1e-8)
        data.ctrl = plan.action(data.time)
        mujoco.mj_step(data.model, data)


def test_an_action_counts_as_held_until_the_next_state():
    planner, data = at_rest(INTEGRATOR, 1)
    planner.task.params["goal"] = 0.5
    for _ in range(4):
        data.ctrl = planner.act(encoders(data))
        mujoco.mj_step(data.model, data, 5)
    plan = planner.plan(encoders(data))
    assert plan.qpos[4] == pytest.approx(predicted(plan, data), abs=1e-8)


def test_a_reset_starts_them_afresh():
    planner, data = at_rest(INTEGRATOR, 1)
    planner.plan(encoders(data))
    planner.reset()
    data.qpos = data.act = 3.0
    plan = planner.plan(encoders(data))
    assert plan.qpos[4] == pytest.approx(predicted(plan, data), abs=1e-8)


def test_a_setpoint_that_carries_a_weight_is_found():
    planner, data = at_rest(INTEGRATOR, 1 + 9.81 / 40)
    data.model.opt.gravity = -9.81, 0, 0
    for _ in range(80):
        data.ctrl = planner.act(encoders(data))
        mujoco.mj_step(data.model, data)
    assert data.qpos[0] == pytest.approx(1, abs=0.03)


def test_an_orientation_servo_rests_where_it_is():
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><worldbody><body><joint name="j" type="ball"/><geom size=".1"/></body></worldbody>
    <actuator><general joint="j" dyntype="integrator" gaintype="so3" biastype="so3" gainprm="5"
      biasprm="0 -5 -.5"/></actuator></mujoco>""")
    task = zoplan.Task(model, lambda traj, params: {"effort": zoplan.costs.effort(traj)})
    turned = np.array([0.8, 0.36, 0.48, 0])
    plan = zoplan.Planner(task, horizon=0.1, **SETTINGS).plan(zoplan.State(qpos=turned))
    assert plan.qpos[-1] == pytest.approx(turned)


def test_an_episode_starts_at_rest():
    task, start = slider_task(slider(INTEGRATOR)), zoplan.State(qpos=[1.0])
    objective = zoplan.Objective(task, duration=0.5, start=start, backend="mujoco", threads=1)
    assert objective(objective.x0[None]) < 1e-9
