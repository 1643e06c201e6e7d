"""A safe command keeps a grip and a resting arm, and nothing else of the plan."""

import numpy as np
import pytest

from tests.realtime.holding_robots import Loop, gripper, lever, scene

TENDON = """<tendon><fixed name="t"><joint joint="left" coef=".5"/><joint joint="right" coef=".5"/>
</fixed></tendon>"""
MIMIC = '<equality><joint joint1="right" joint2="left"/></equality>'


def on_both(actuator):
    return "".join(f'<{actuator} joint="{name}"/>' for name in ("left", "right"))


# The actuators, what couples the jaws, and the controls that grip.
JAWS = {
    "servos": (on_both('position kp="500" kv="10"'), "", [0.02, 0.02]),
    "motors": (on_both('motor gear="-2"'), "", [-5, -5]),
    "tendon": ('<motor tendon="t"/>', TENDON + MIMIC, [20]),
    "tendon servo": ('<position tendon="t" kp="1000" kv="10"/>', TENDON + MIMIC, [0.02]),
    "mimic": ('<motor joint="left"/>', MIMIC, [20]),
    "velocity": (on_both('velocity kv="50"'), "", [0.2, 0.2]),
    "integrated": (on_both('intvelocity kp="2000" kv="10" actrange="-.01 .01"'), "", [1, 1]),
    "pid": (on_both('pid kp="1" kv="1" input="pos ff"'), "", [0, 10, 0, 10]),
}


def slip(poses):
    """How far the part has moved against the lift."""
    return np.ptp(poses[:, 5] - poses[:, 0])


@pytest.mark.parametrize("is_modelled", [True, False])
@pytest.mark.parametrize("safe", ["hold", "damp"])
@pytest.mark.parametrize("name", JAWS)
def test_a_grip_outlasts_faults_and_a_stop(name, safe, is_modelled):
    jaws, more, ctrl = JAWS[name]
    loop = Loop(gripper(jaws, more=more, has_part=is_modelled), gripper(jaws, more=more), safe=safe)
    loop.work([0, *ctrl], 0.2)
    loop.work([0.05, *ctrl], 0.02)  # the lift is on its way
    poses = [loop.run(0.1), loop.run(0.2, observes=False), loop.run(0.1), loop.stop(then=0.2)]
    assert slip(np.vstack(poses)) < 0.004
    assert loop.data.qpos[0] < 0.04


def test_hold_carries_the_part_too():
    jaws, _, ctrl = JAWS["servos"]
    loop = Loop(gripper(jaws, '<motor joint="lift"/>'), safe="hold")
    loop.work([1.4 * 9.81, *ctrl], 0.2)
    assert np.ptp(loop.stop(then=0.3)[:, 0]) < 0.005
    assert loop.data.ctrl[0] == pytest.approx(1.4 * 9.81)


@pytest.mark.parametrize(("safe", "left"), [("hold", 0.7), ("damp", 0.7), ("zero", 0)])
def test_only_zero_switches_suction_off(safe, left):
    model = scene(
        '<body name="cup"><joint name="j" type="slide" axis="1 0 0"/><geom size=".1"/></body>',
        '<motor joint="j"/><adhesion body="cup" ctrlrange="0 1"/>',
    )
    loop = Loop(model, safe=safe)
    loop.work([1, 0.7], 0.1)
    loop.stop(then=0)
    assert loop.data.ctrl == pytest.approx([0, left])


@pytest.mark.parametrize("name", ["servos", "motors", "tendon", "velocity"])
@pytest.mark.parametrize("seconds", [0.004, 0.012])
def test_jaws_that_close_on_nothing_stop(name, seconds):
    jaws, more, ctrl = JAWS[name]
    loop = Loop(gripper(jaws, more=more, has_part=False))
    loop.data.qpos[1:] = -0.045
    loop.work([0, *np.multiply(ctrl, 0.3)], seconds)
    assert loop.stop()[-1, 1:].max() < -0.02


@pytest.mark.parametrize("safe", ["hold", "damp"])
def test_a_resting_servo_keeps_its_setpoint_under_a_load_that_the_model_lacks(safe):
    loop = Loop(lever('<position joint="j" kp="30" kv="3"/>'), safe=safe)
    loop.data.qfrc_applied = -3
    loop.work([0.5], 1.0)
    pose = loop.data.qpos.copy()
    for _ in range(3):
        loop.run(0.15, observes=False)
        loop.run(0.1)
    assert np.abs(loop.stop() - pose).max() < 0.001


@pytest.mark.parametrize("safe", ["hold", "damp"])
@pytest.mark.parametrize("goal", [-3, 3])
@pytest.mark.parametrize("seconds", [0.004, 0.1])
def test_a_moving_servo_stops_short_of_its_setpoint_and_stays(safe, goal, seconds):
    loop = Loop(lever('<position joint="j" kp="30" kv="3" forcerange="-4 4"/>'), safe=safe)
    loop.work([goal], seconds)
    angles = loop.stop()[:, 0] * np.sign(goal)
    assert angles.max() < 2 and angles.max() - angles[-1] < 0.03
    assert abs(loop.data.qvel[0]) < 0.001


def test_without_states_a_moving_servo_is_not_left_to_reach_its_setpoint():
    loop = Loop(lever('<position joint="j" kp="30" kv="30"/>'))
    loop.work([1.5], 0.2)
    seen = loop.data.qpos[0]
    assert loop.run(3, observes=False)[-1, 0] == pytest.approx(seen, abs=0.03)


def test_a_wound_up_integrator_is_taken_back():
    model = lever('<intvelocity joint="j" kp="30" kv="15" actrange="-9 9"/>', 'axis="0 0 1"')
    loop = Loop(model)
    loop.work([5], 0.3)
    angle = loop.data.qpos[0]
    assert loop.data.act[0] > angle + 1
    angles = loop.stop()[:, 0]
    assert angles.max() < angle + 0.3 and angles.max() - angles[-1] < 0.03
    assert loop.data.ctrl == 0


def test_a_motor_that_pushes_against_a_wall_is_no_grip():
    model = scene(
        """<geom type="box" size=".1 .1 .1" pos=".2 0 0"/>
        <body><joint name="j" type="slide" axis="1 0 0"/><geom size=".1"/></body>""",
        '<motor joint="j"/>',
    )
    loop = Loop(model)
    loop.work([20], 0.3)
    loop.stop(then=0)
    assert loop.data.ctrl == 0
