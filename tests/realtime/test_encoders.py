import math

import numpy as np
import pytest

import zoplan
from tests.realtime.rig import Rig, planner_for, wheel
from zoplan.realtime.encoders import Unwrapper
from zoplan.realtime.laws.tracking import Measured


def unwrapped(model, readings, speed=0.0, interval=0.01):
    unwrapper, states = Unwrapper(model, 0.1), [None]
    for step, reading in enumerate(readings):
        states.append(Measured(step * interval, np.array([reading]), np.array([speed])))
        unwrapper.unwrap(states[-1], states[-2])
    return [state.qpos[0] for state in states[1:]]


@pytest.mark.parametrize("lowest", [-math.pi, 0])
@pytest.mark.parametrize("speed", [-30, 7, 400])  # the last is more than half a turn per state
def test_a_spinning_joint_has_a_continuous_angle(lowest, speed):
    truth = 1 + speed * 0.01 * np.arange(200)
    readings = (truth - lowest) % (2 * math.pi) + lowest
    assert unwrapped(wheel(), readings, speed) == pytest.approx(truth)


def test_an_encoder_that_counts_turns_is_believed():
    assert unwrapped(wheel(), [0.0, 20.0, 1.0, 5.0]) == [0, 20, 1, 5]
    assert unwrapped(wheel(joint='range="-7 7"'), [3.0, -3.0]) == [3, -3]


def test_a_limited_joint_is_read_within_its_range():
    angles = unwrapped(wheel(joint='range="-2.9 2.9"'), [6.0, 2.8, -2.8])
    assert angles == pytest.approx([6 - 2 * math.pi, 2.8, -2.8])


@pytest.mark.parametrize(
    ("lowest", "planning", "settings"),
    [
        (-math.pi, {"noise": 0.05}, {"feedback": (20, 1)}),
        (0, {"kp": 20, "kd": 1, "noise": 0.05}, {"delay": 0.005}),
    ],
)
def test_a_joint_is_driven_across_the_wrap_and_held_on_it(lowest, planning, settings):
    model, wrap = wheel(0.05), lowest + 2 * math.pi
    planner = planner_for(model, **planning)
    planner.task.params["goal"] = wrap + 0.2
    with zoplan.Controller(planner, safe="hold", **settings) as controller:
        rig = Rig(controller, model, lowest)
        rig.data.qpos = wrap - 0.2
        rig.run(0.8)
        assert rig.data.qpos[0] == pytest.approx(wrap + 0.2, abs=0.05)
        rig.data.qpos, rig.data.qvel = wrap - 0.001, 1.0
        controller.observe(rig.state())
        rig.stop()
    assert rig.data.qpos[0] == pytest.approx(wrap, abs=0.05)
