import math

import numpy as np
import pytest

import zoplan
from tests.realtime.rig import CYCLE, Rig, planner_for, rail, wheel


def steepest(rig):
    return np.abs(np.diff([command.ctrl[0] for command in rig.commands], prepend=0)).max() / CYCLE


@pytest.mark.parametrize("rate_limit", [None, 20.0])
@pytest.mark.parametrize("safe", ["hold", "damp", "zero"])
def test_a_stop_ends_at_rest_and_without_a_force(safe, rate_limit):
    planner = planner_for(wheel())
    planner.task.params["goal"] = 30.0
    with zoplan.Controller(planner, safe=safe, rate_limit=rate_limit, delay=0.01) as controller:
        rig = Rig(controller, wheel())
        while rig.data.qvel[0] < 1:
            rig.cycle()
        assert rig.commands[-1].ctrl[0] > 2
        commands = rig.stop()
    assert {command.status for command in commands} == {"stopped"}
    assert commands[-1].ctrl == 0 and len(commands) * CYCLE <= 3.01
    assert steepest(rig) <= (rate_limit or math.inf) + 1e-6
    rig.abandon(10)
    assert abs(rig.data.qvel[0]) < 0.002


def test_without_states_a_stop_only_ramps_down():
    with zoplan.Controller(planner_for(), rate_limit=40.0) as controller:
        rig = Rig(controller, rail())
        rig.run(0.2)
        rig.run(0.11, observes=False)
        before, commands = rig.commands[-1].ctrl[0], rig.stop(observes=False)
    ramp = np.maximum(0, before - 40 * CYCLE * np.arange(1, len(commands) + 1))
    assert before > 1 and len(commands) * CYCLE == pytest.approx(0.5, abs=2 * CYCLE)
    assert [command.ctrl[0] for command in commands] == pytest.approx(ramp)


def test_a_stop_outlasts_a_short_loss_of_states():
    with zoplan.Controller(planner_for()) as controller:
        rig = Rig(controller, rail())
        rig.data.qvel = 1.0
        controller.observe(rig.state())
        rig.data.time += 0.2
        controller.stop()
        assert not any(command.final for command in rig.run(0.3, observes=False))
        assert rig.stop()[-1].ctrl == 0 and abs(rig.data.qvel[0]) < 0.002


def test_a_robot_that_cannot_rest_is_let_go_in_time():
    model = rail(axis="0 0 1")
    with zoplan.Controller(planner_for(model), stop_timeout=0.4, rate_limit=100.0) as controller:
        commands = Rig(controller, model).stop()
    assert commands[78].ctrl[0] > 9 and commands[-1].ctrl == 0
    assert len(commands) * CYCLE == pytest.approx(0.4 + commands[78].ctrl[0] / 100, abs=2 * CYCLE)


def test_hold_ramps_up_and_ends_on_the_weight_alone():
    model = wheel(0.1, centre="0.5 0 0")
    with zoplan.Controller(planner_for(model), safe="hold", rate_limit=100.0) as controller:
        rig = Rig(controller, model)
        rig.data.qpos, rig.data.qvel = 0.7, 1.0
        commands = rig.stop()
    assert steepest(rig) <= 100 + 1e-6
    assert commands[-1].ctrl[0] == pytest.approx(-0.5 * 9.81 * math.cos(rig.data.qpos[0]), 1e-4)
    rested = rig.data.qpos[0]
    rig.abandon(10)
    assert rested == pytest.approx(0.7, abs=0.2) and abs(rig.data.qpos[0] - rested) < 0.01


def test_the_first_command_counts_from_the_one_that_the_state_names():
    with zoplan.Controller(planner_for(), rate_limit=100.0) as controller:
        controller.observe(zoplan.State(time=0.0, ctrl=[7.0]))
        assert controller.command(0.0).ctrl == 7


@pytest.mark.parametrize("safe", ["hold", "damp"])
def test_one_command_after_close_may_be_kept_and_a_loop_that_goes_on_brakes(safe):
    controller = zoplan.Controller(planner_for(), safe=safe)
    rig = Rig(controller, rail())
    rig.run(0.1)
    controller.close()
    controller.observe(rig.state())
    assert rig.data.qvel[0] > 0.5 and controller.command(rig.data.time).ctrl == 0
    last = rig.run(2, waits=False)[-1]
    assert (last.status, last.final, last.ctrl) == ("closed", True, 0)
    assert abs(rig.data.qvel[0]) < 0.001
    rig.data.qvel = 1.0  # somebody pushes it
    assert not rig.run(1, waits=False)[-1].final and abs(rig.data.qvel[0]) < 0.01


def test_a_servo_ends_on_a_fixed_setpoint():
    model = rail('<position joint="x" kp="100" kv="20" ctrlrange="-2 2"/>')
    with zoplan.Controller(planner_for(model)) as controller:
        rig = Rig(controller, model)
        rig.run(0.1)
        last = rig.stop()[-1]
    assert last.ctrl[0] > 0.1 and last.ctrl == pytest.approx(rig.data.qpos, abs=0.001)
