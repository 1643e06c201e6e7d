"""The previous command, as costs read it."""

import mujoco
import pytest
import torch

import zoplan
from tests.realtime.rig import CYCLE, Rig, rail
from tests.robots.urdfs import arm_urdf
from zoplan import State, costs

SERVO = '<position joint="x" kp="50" ctrlrange="-2 2"/>'
SETTINGS = {"sampler": "cem", "samples": 16, "horizon": 0.1, "noise": 0.3, "timestep": CYCLE}


def spied(model, **settings):
    """A planner, and where its cost notes the previous command."""
    seen = {}

    def cost(traj, params):
        seen["now"] = traj.previous_ctrl[0].item()
        return {"miss": costs.distance(traj.qpos, 1.0)}

    task = zoplan.Task(model, cost, control_dt=0.02)
    return zoplan.Planner(task, backend="mujoco", threads=1, **SETTINGS | settings), seen


@pytest.mark.parametrize("gains", [{}, {"kp": 30.0, "kd": 3.0, "curve": "promp"}])
def test_it_is_the_states_ctrl_or_else_what_the_planner_gave(gains):
    planner, seen = spied(rail(), **gains)
    action = planner.act(State())
    assert seen["now"] == 0 and action[0] != 0
    for _ in range(2):  # planning again for one moment executes nothing
        plan = planner.plan(State(time=0.1))
        assert seen["now"] == pytest.approx(action[0])
    planner.plan(State(time=0.12))
    assert seen["now"] == pytest.approx(plan.action(0.1)[0])
    plan = planner.plan(State(time=0.14, ctrl=[0.0]))
    assert seen["now"] == 0
    planner.plan(state := State(time=0.2))
    assert seen["now"] == pytest.approx(plan.action(0.18, state)[0])
    planner.reset()
    planner.plan(State(time=0.3))
    assert seen["now"] == 0


def test_at_first_a_servo_is_taken_to_hold_its_pose():
    planner, seen = spied(model := rail(SERVO))
    data = mujoco.MjData(model)
    data.qpos = 0.5
    for ctrl, expected in ((0.0, 0.5), (0.25, 0.25)):
        data.ctrl = ctrl
        planner.reset()
        planner.plan(data)
        assert seen.pop("now") == expected
        objective = zoplan.Objective(planner.task, duration=0.1, start=data, backend="mujoco")
        objective(objective.x0[None])
        assert seen.pop("now") == expected


@pytest.mark.parametrize("predict", [False, True])
def test_under_a_controller_it_is_what_was_sent(predict):
    planner, seen = spied(rail())
    with zoplan.Controller(planner, predict=predict, bounds=(1.5, 1.5)) as controller:
        Rig(controller, rail()).run(0.1)
    assert seen["now"] == 1.5


def test_it_leaves_out_the_feedforward_as_plans_do(tmp_path):
    robot = zoplan.load_urdf(arm_urdf(tmp_path))
    robot.model.opt.timestep = CYCLE
    planner, seen = spied(robot.model, noise=1e-6)
    with zoplan.Controller(planner, robot=robot, feedforward="gravity") as controller:
        rig = Rig(controller, robot.model)
        rig.data.qpos = 0.4
        sent = rig.run(0.1)[-1].ctrl
    assert abs(sent[0]) > 0.5 and abs(seen["now"]) < 0.02


def test_the_rate_includes_the_step_from_it():
    simulator = zoplan.Simulator(rail(), "mujoco", threads=1)
    traj = simulator.rollout(State(ctrl=[1.0]), [[[3.0], [3.0], [2.0]]], substeps=20)
    expected = torch.tensor([[100.0, 0, 25]]).double()
    torch.testing.assert_close(costs.ctrl_rate(traj, scale=2.0), expected)
    assert traj.ctrl.flatten().tolist() == [3, 3, 2]
