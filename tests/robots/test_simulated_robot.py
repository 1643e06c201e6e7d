import math

import pytest

import zoplan
from tests.realtime.rig import wheel


def test_it_is_late_keeps_its_command_adds_gravity_and_wraps():
    now = 0.0
    robot = zoplan.SimulatedRobot(wheel(centre="0.5 0 0"), 0.1, True, clock=lambda: now)
    robot.write([2.5])
    now = 2.1
    state = robot.read()  # 2 rad/s² for 2 s
    assert state.qvel == pytest.approx([4]) and state.qpos == pytest.approx([4 - 2 * math.pi], 0.01)


def test_it_is_braked_until_the_first_command():
    now = 0.0
    robot = zoplan.SimulatedRobot(wheel(centre="0.5 0 0"), clock=lambda: now)
    now = 1.0
    assert robot.read().time == pytest.approx(1) and not robot.data.qvel.any()
    with pytest.raises(ValueError, match="must be 1 finite numbers"):
        robot.write([0.0, 0.0])
    robot.write([0.0])
    now = 1.1
    assert robot.read().qvel.any()
