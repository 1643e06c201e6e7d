"""Planners and controllers on a model whose actuators have a delay."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import slider, slider_task

SERVO = '<position joint="x" kp="100" kv="15" ctrlrange="-2 2" delay=".1" nsample="12"/>'
MOTOR = '<motor joint="x" ctrlrange="-20 20" delay=".095" nsample="12"/>'


def encoders(data):
    return zoplan.State(time=data.time, qpos=data.qpos, qvel=data.qvel)


def positions(act, data, ticks):
    found = []
    for _ in range(ticks):
        data.ctrl = act(data)
        mujoco.mj_step(data.model, data)
        found.append(data.qpos[0])
    return np.array(found)


@pytest.mark.parametrize("ilqg", [0, 1])
def test_a_servo_at_its_goal_stays_there_when_only_encoders_are_read(ilqg):
    data = mujoco.MjData(slider(SERVO))
    data.ctrl = 1
    mujoco.mj_step(data.model, data, 500)
    planner = zoplan.Planner(slider_task(data.model), samples=64, threads=1, ilqg=ilqg)
    assert positions(lambda data: planner.act(encoders(data)), data, 40) == pytest.approx(
        1, abs=0.01
    )
    assert planner.backend == "compiled"


@pytest.mark.parametrize("observe", [encoders, lambda data: data])
def test_ilqg_plans_from_beyond_the_delay(observe):
    data = mujoco.MjData(slider(MOTOR))
    planner = zoplan.Planner(slider_task(data.model), samples=1, ilqg=1, horizon=0.8, threads=1)
    path = positions(lambda data: planner.act(observe(data)), data, 20)
    plan = planner.plan(observe(data))
    assert plan.time == data.time and plan.times[0] == pytest.approx(data.time + 0.12)
    followed = positions(lambda data: plan.action(data.time), data, 10)
    assert followed[5:] == pytest.approx(plan.qpos[:5, 0], abs=1e-4) and path[-1] > 0.01
