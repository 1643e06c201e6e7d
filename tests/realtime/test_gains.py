"""The controller applies the gains of a plan from iLQG."""

import numpy as np
import pytest

import zoplan
from tests.realtime.rig import CYCLE, Rig, planner_for, rail


def answers(controller, age, offsets):
    """The commands for a robot that has settled, and is then seen off its plan, `age` ago."""
    rig = Rig(controller, rail())
    rig.run(1.5)
    assert rig.data.qpos[0] == pytest.approx(1, abs=0.03)
    controller._planning.stop(5)  # so that no new plan answers
    found = []
    for offset in offsets:
        seen = rig.data.time + 1e-6 * len(found)
        controller.observe(zoplan.State(time=seen, qpos=rig.data.qpos + offset, qvel=rig.data.qvel))
        command = controller.command(seen + age)
        assert command.status == "ok"
        found.append(command.ctrl[0])
    return found


@pytest.mark.parametrize("process", [False, True])
def test_they_answer_between_plans_within_the_bounds(process):
    planner = planner_for(ilqg=1, samples=1)
    gain = planner.plan(zoplan.State(qpos=[1.0])).gains[0, 0, 0]
    with zoplan.Controller(planner, process=process, bounds=(-15, 15)) as controller:
        on_plan, near, far = answers(controller, 0.0, [0.0, 0.02, 5.0])
    assert gain < -5 and (near - on_plan) / 0.02 < 0.2 * gain and far == -15


def test_they_leave_a_stale_state_alone():
    with zoplan.Controller(planner_for(ilqg=1, samples=1), state_timeout=0.1) as controller:
        on_plan, off_plan = answers(controller, 0.05, [0.0, 0.5])
    assert off_plan == pytest.approx(on_plan, abs=1e-3)


def test_the_robot_arrives_under_a_rate_limit_and_a_delay():
    planner = planner_for(ilqg=1, samples=16)
    with zoplan.Controller(planner, rate_limit=200, delay=0.02) as controller:
        rig = Rig(controller, rail())
        commands = np.array([command.ctrl[0] for command in rig.run(2.0)])
    assert rig.data.qpos[0] == pytest.approx(1, abs=0.03)
    assert np.abs(np.diff(commands)).max() <= 200 * CYCLE + 1e-9
