import mujoco
import numpy as np
import pytest

import zoplan
from tests.realtime.rig import CYCLE, Rig, planner_for, rail, watch_starts
from tests.robots.urdfs import arm_urdf

FILTERED = '<general joint="x" ctrlrange="-20 20" dyntype="filter" dynprm="0.1"/>'


@pytest.mark.parametrize("process", [False, True])
def test_it_reaches_a_goal_and_follows_changes(process):
    planner = planner_for()
    with zoplan.Controller(planner, process=process) as controller:
        assert controller.command(0.0).status == zoplan.Status.WAITING
        rig = Rig(controller, rail())
        rig.run(1.5)
        assert rig.data.qpos[0] == pytest.approx(1, abs=0.03)
        planner.task.params["goal"], planner.task.weights["speed"] = -0.5, 0.0
        commands = rig.run(1.5)
        assert rig.data.qpos[0] == pytest.approx(-0.5, abs=0.05)
        assert all(c.status == "ok" and 0 <= c.plan_age < 0.1 for c in commands)
        report = controller.report()
    assert report.plans >= 150 and report.faults == 0 and report.terms["speed"] == 0


@pytest.mark.parametrize("actuator", [None, FILTERED])
def test_it_plans_from_the_state_in_which_the_plan_takes_effect(actuator):
    model, truth = rail(actuator) if actuator else rail(), {}
    planner = planner_for(model)
    with zoplan.Controller(planner, delay=0.06) as controller:
        flat_starts = watch_starts(controller)
        rig = Rig(controller, model)
        for step in range(1, 200):
            rig.cycle()
            truth[step] = np.hstack([rig.data.qpos, rig.data.qvel, rig.data.act])
    starts = {round(start[0] / CYCLE): start[1 : 3 + model.na] for start in flat_starts}
    errors = np.array([starts[step] - truth[step] for step in starts if step in truth])
    moved = np.array([truth[step + 12] - truth[step] for step in range(1, 150)])
    assert len(errors) > 40
    assert (np.abs(errors).max(axis=0) < 0.02 * np.abs(moved).max(axis=0)).all()


def test_prediction_keeps_a_delayed_robot_calm():
    def unrest(predict):
        with zoplan.Controller(planner_for(), delay=0.1, predict=predict) as controller:
            rig = Rig(controller, rail())
            rig.run(1.5)
            return max((rig.cycle(), abs(rig.data.qpos[0] - 1))[1] for _ in range(100))

    assert unrest(True) < 0.03 and unrest(False) > 0.1


def test_bounds_and_rate_limits_come_last():
    limits = {"bounds": (-2, 3), "rate_limit": 40.0, "feedback": (500, 50), "safe": "hold"}
    with zoplan.Controller(planner_for(), **limits) as controller:
        rig = Rig(controller, rail())
        rig.run(0.7)
        rig.run(0.3, observes=False)
        rig.run(0.7)
    ctrl = np.array([command.ctrl[0] for command in rig.commands])
    assert (ctrl.min(), ctrl.max()) == (-2, 3)
    assert np.abs(np.diff(ctrl, prepend=0)).max() == pytest.approx(40 * CYCLE)


def test_feedback_answers_a_push_before_the_next_plan():
    with zoplan.Controller(planner_for(), feedback=(30, 4), delay=0.05) as controller:
        rig = Rig(controller, rail())
        rig.run(1.5)
        controller._planning.stop(5)
        controller.command(rig.data.time)
        controller.observe(rig.state())
        before = controller.command(rig.data.time).ctrl[0]
        rig.data.qpos += 0.1
        rig.data.qvel -= 0.25
        controller.observe(rig.state())
        assert controller.command(rig.data.time).ctrl[0] - before == pytest.approx(-3 + 1)


@pytest.mark.parametrize("way", ["gravity", "inverse-dynamics"])
def test_feedforward_carries_an_arm_to_its_goal(way, tmp_path):
    pytest.importorskip("pinocchio")  # which the emulated ARM environment lacks
    robot = zoplan.load_urdf(arm_urdf(tmp_path))
    robot.model.opt.timestep = CYCLE
    planner = planner_for(robot.model, noise=0.1, kp=[40, 10], kd=[6, 1.5])
    planner.task.params["goal"] = 0.4
    options = {"robot": robot, "feedforward": way}
    with zoplan.Controller(planner, **options) as controller:
        rig = Rig(controller, robot.model)
        rig.run(2)
        assert rig.data.qpos == pytest.approx([0.4, 0.4], abs=0.03)
        rig.data.qvel = 0
        controller.observe(rig.state())
    mujoco.mj_forward(rig.model, rig.data)
    assert np.abs(rig.data.qfrc_bias).min() > 0.5
    assert controller.command(rig.data.time).ctrl == pytest.approx(rig.data.qfrc_bias)
    assert not planner._tick.model.engine.model.body_gravcomp.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"safe": "brake"}, "hold, damp, zero"),
        ({"delay": -1}, "delay must be"),
        ({"state_timeout": float("nan")}, "state_timeout must be"),
        ({"feedback": 3}, r"pair \(kp, kd\)"),
        ({"feedback": ([1, 2], 1)}, "one number or 1"),
        ({"bounds": (30, 40)}, "leave nothing"),
        ({"rate_limit": 0}, "rate_limit must be"),
        ({"feedforward": "gravity"}, "needs robot="),
        ({"process": "yes"}, "true or false"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoplan.Controller(planner_for(), **arguments)
