"""Where a search starts, and where a plan ends."""

import pickle

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.planning.robots import QUICK, arm, hold, quadrotor
from tests.realtime.rig import rail
from zoplan.actuation.command_limits import Limits
from zoplan.actuation.static_controls import carrying_controls
from zoplan.physics.model.state import StatePacker
from zoplan.planning.planner import setup_of
from zoplan.planning.tick import TickInput
from zoplan.realtime.background.worker import LocalWorker
from zoplan.realtime.job import Job
from zoplan.realtime.schedule import Table

PD = {"kp": 50.0, "kd": 5.0, "curve": "promp"}


def indifferent(traj, params):
    return {"nothing": 0 * traj.qvel[..., 0]}


def first_plan(model, start=None, time=0.0, **settings):
    """The start itself, since it wins a tie."""
    planner = zoplan.Planner(zoplan.Task(model, indifferent, control_dt=0.02), **QUICK | settings)
    planner.reset(start=start)
    return pickle.loads(pickle.dumps(planner)).plan(zoplan.State(time=time))


def leg(height):
    """A body of 2 kg on a leg that a motor extends."""
    return from_xml(f"""
    <mujoco><worldbody><geom type="plane" size="1 1 .1"/>
      <body pos="0 0 {height}"><joint type="slide" axis="0 0 1"/><geom size=".05" mass="2"/>
        <body pos="0 0 -.4"><joint name="leg" type="slide" axis="0 0 -1"/>
          <geom size=".1" mass=".5"/></body></body></worldbody>
      <actuator><motor joint="leg" ctrlrange="-50 50"/></actuator></mujoco>""")


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (quadrotor(), [9.81 / 4] * 4),
        (quadrotor(height=0.02), [9.81 / 4] * 4),
        (arm(), [-9.81 * 0.6, -9.81 * 0.15]),
        (leg(0.502), [2 * 9.81]),
        (leg(1.0), [0]),
        (arm(torque=0.5), [0, 0]),
        (rail('<motor joint="x" ctrlrange="-9 9"/>', "0 0 1"), [0]),
        (rail('<position joint="x" kp="100" ctrlrange="-1 3"/>', "0 0 1"), [0]),
    ],
    ids=["flying", "landed", "arm", "standing", "falling", "weak", "nearly", "servo"],
)
def test_by_default_it_carries_the_weight_if_it_can(model, expected):
    assert first_plan(model).ctrl == pytest.approx(np.tile(expected, (10, 1)), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("curve", ["zero", "linear", "promp"])
@pytest.mark.parametrize("start", [[1, 2], np.array([[1.0, 2.0]]), "ready"])
def test_constant_controls(start, curve):
    assert np.abs(first_plan(arm(), start, curve=curve).ctrl - [1, 2]).max() < 1e-4


def test_controls_over_the_horizon():
    ramp = np.linspace([0, 5], [9, -4], 10)
    assert first_plan(arm(), ramp).ctrl == pytest.approx(ramp, abs=0.01)
    halves = first_plan(arm(), [[1, 99], [3, 4]], curve="zero", knots=3).ctrl
    assert halves == pytest.approx(np.repeat([[1, 20], [3, 4]], 5, axis=0), abs=0.01)


def test_another_plan_goes_on_from_the_present():
    plan = first_plan(arm(), np.linspace([0, 5], [9, -4], 10), time=1.0)
    for time, delay in ((1.0, 0), (1.08, 0.08), (0.0, 0), (50.0, 0)):
        action = first_plan(arm(), plan, time, knots=11).action(time)
        assert action == pytest.approx(plan.action(1 + delay), abs=0.02)


def test_with_gains_a_start_holds_references():
    plan = first_plan(arm(), "ready", horizon=1.0, knots=8, **PD)
    assert plan._nominal.values(50)[-1] == pytest.approx([0.1, 0.2], abs=1e-3)
    again = first_plan(arm(), plan, horizon=1.0, knots=8, **PD)
    assert again.qpos == pytest.approx(plan.qpos, abs=0.01)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("redy", "Unknown keyframe 'redy'.*Valid choices: ready"),
        ([1, 2, 3], r"shape \[2\], or \[T, 2\].*not \[3\]"),
        ([], r"not \[0\]"),
        ([1, np.nan], "NaN"),
        ({}, "a zoplan.Plan, a keyframe's name"),
        (lambda: first_plan(rail()), "for this robot"),
    ],
)
def test_a_bad_start(start, message):
    with pytest.raises(ValueError, match=message):
        first_plan(arm(), start() if callable(start) else start)


@pytest.mark.parametrize("curve", ["zero", "linear", "cubic", "promp"])
def test_past_its_horizon_a_plan_holds_its_last_evaluated_control(curve):
    planner = zoplan.Planner(hold(arm(), 1), **QUICK | {"curve": curve, "knots": 6})
    plan = planner.plan(mujoco.MjData(planner.task.model))
    for time in (0.18, 0.2, 5.0):
        assert plan.action(time) == pytest.approx(plan.ctrl[-1])
    job = Job(TickInput(plan._nominal.start), 5.0, False)
    values = LocalWorker(setup_of(planner), Limits()).plan(job).values
    assert Table(0.02 * np.arange(len(values)), values).at(5.0) == pytest.approx(plan.ctrl[-1])


def test_a_leg_carries_the_weight_on_hundreds_of_contacts():
    places = np.mgrid[-0.5:0.5:15j, -0.5:0.5:15j].reshape(2, -1).T
    studs = "".join(f'<geom size=".01" pos="{x} {y} -.01"/>' for x, y in places)
    model = from_xml(f"""
    <mujoco><worldbody>{studs}<body pos="0 0 .4"><freejoint/><geom size=".05" mass="2"/>
      <body pos="0 0 -.38"><joint name="leg" type="slide" axis="0 0 -1"/>
        <geom type="box" size=".6 .6 .02"/></body></body></worldbody>
      <actuator><motor joint="leg" ctrlrange="-50 50"/></actuator></mujoco>""")
    state = StatePacker(model).pack(mujoco.MjData(model))
    assert carrying_controls(model, state) == pytest.approx([2 * 9.81], rel=1e-3)
