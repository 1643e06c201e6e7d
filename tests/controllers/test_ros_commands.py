"""The numbers in a command message, and what the simulated robot makes of them. No ROS 2 needed."""

import mujoco
import numpy as np
import pytest
from zoplan_ros.commands import JointCommands
from zoplan_ros.direct_drives import DirectDrives
from zoplan_ros.interfaces import find_interfaces

ROBOT = """
<mujoco><option timestep="0.002" integrator="implicitfast" actuatorgroupdisable="3"/>
  <default><geom size=".1" mass="2" contype="0"/></default>
  <worldbody><body><joint name="a" type="slide" axis="1 0 0" ref=".3"/><geom/><site name="s"/>
    <body><joint name="b" axis="0 1 0" armature=".5" actuatorfrcrange="-9 20"/><geom pos=".2 0 0"/>
  </body></body></worldbody>
  <tendon><fixed name="t"><joint joint="a" coef="1"/><joint joint="b" coef="2"/></fixed></tendon>
  <actuator>{}</actuator>
</mujoco>"""
DC = 'resistance="2" motorconst=".5"'
AFFINE = 'joint="a" biastype="affine"'
PIDS = '<pid joint="a" kp="9" kv="2" gear="2"/><pid joint="b" kp="9" kv="2" ki="3" gear="-4"/>'

# The actuators, their controls, and what a message must then hold.
CASES = [
    ('<motor joint="a" gear="-50" armature=".001" damping=".002"/>', [0.5], {"a/effort": -25}),
    ('<general joint="a" gear="2" gainprm="3" biasprm="7"/>', [1], {"a/effort": 6}),
    (f'<general {AFFINE} gear="2" gainprm="3" biasprm="7"/>', [1], {"a/effort": 20}),
    ('<motor joint="a" gear="-2" forcerange="-1 3"/>', [5], {"a/effort": -6}),
    ('<motor joint="b" gear="-50"/>', [1], {"b/effort": -9}),
    ('<motor jointinparent="b" gear="3"/>', [1], {"b/effort": 3}),
    ('<cylinder joint="a" area="3" timeconst=".05" gear="2"/>', [1], {"a/effort": 6}),
    ('<motor joint="a" gear="2" delay=".01" nsample="6"/>', [1], {"a/effort": 2}),
    ('<motor joint="a" gear="9"/><motor joint="a" forcerange="-1 1"/>', [1, 4], {"a/effort": 10}),
    ('<position joint="b" kp="20" kv="1" gear="-2" forcerange="-3 1"/>', [1], {"b/position": -0.5}),
    (f'<general {AFFINE} gainprm=".4" biasprm="10 -100 -9"/>', [250], {"a/position": 1.1}),
    ('<position joint="a" kp="9" timeconst=".1" gear="2"/>', [1], {"a/position": 0.5}),
    ('<position joint="a" kp="4"/><position joint="a" gear="2"/>', [1, 4], {"a/position": 1.5}),
    ('<velocity joint="a" kv="3" gear="-4"/>', [2], {"a/velocity": -0.5}),
    ('<intvelocity joint="a" kp="9" gear="4" actrange="-9 9"/>', [2], {"a/velocity": 0.5}),
    (
        '<position joint="a" kv="2"/><velocity joint="a" gear="2"/><motor joint="a" gear="3"/>',
        [1, 1, 1],
        {"a/position": 1, "a/velocity": 0.5, "a/effort": 3},
    ),
    (
        PIDS,
        [1, 2, 3, 4],
        {"a/position": 0.5, "a/velocity": 1, "b/position": -0.75, "b/velocity": -1},
    ),
    ('<pid joint="a" input="pos ff" gear="-2"/>', [1, 3], {"a/position": -0.5, "a/effort": -6}),
    (f'<dcmotor joint="a" {DC} input="ff" gear="-5" saturation="1 0 0"/>', [2], {"a/effort": -5}),
    (
        f'<dcmotor joint="a" {DC} input="pos vel" controller="9 0 1" gear="2"/>',
        [1, 3],
        {"a/position": 0.5, "a/velocity": 1.5},
    ),
    (
        f'<position joint="a" group="3"/><dcmotor joint="b" {DC} input="none"/><motor joint="a"/>',
        [1, 2],
        {"a/effort": 2},
    ),
]


def model_with(actuators):
    return mujoco.MjModel.from_xml_string(ROBOT.format(actuators))


def message(model, ctrl, joints=None):
    interfaces = find_interfaces(model, joints)
    numbers = JointCommands(model, interfaces)(np.array(ctrl, float))
    return {f"{i.name}/{i.kind}": n for i, n in zip(interfaces, numbers, strict=True)}


@pytest.mark.parametrize(("actuators", "ctrl", "expected"), CASES)
def test_a_command_is_in_the_joint_s_own_units(actuators, ctrl, expected):
    sent = message(model_with(actuators), ctrl)
    assert list(sent) == list(expected) and sent == pytest.approx(expected)


@pytest.mark.parametrize(("actuators", "ctrl", "command"), CASES)
def test_that_command_moves_the_simulated_robot_as_the_controls_move_the_model(
    actuators, ctrl, command
):
    model = model_with(actuators)
    drives = DirectDrives(model, find_interfaces(model, None))
    planned, driven = mujoco.MjData(model), mujoco.MjData(drives.model)
    drives.switch_on(driven)
    if "timeconst" in actuators or "intvelocity" in actuators:  # a setpoint starts at the pose
        mujoco.mj_forward(model, planned)
        planned.act = planned.actuator_length * ("cylinder" not in actuators)
    planned.ctrl = ctrl
    driven.ctrl = drives.controls(list(command.values()))
    mujoco.mj_step(model, planned, 100)
    mujoco.mj_step(drives.model, driven, 100)
    assert driven.qpos == pytest.approx(planned.qpos) and driven.qvel == pytest.approx(planned.qvel)


def test_the_simulated_robot_exerts_an_effort_whatever_the_model_s_motor():
    model = model_with('<general joint="a" gear="-50" gainprm="3" ctrlrange="-1 1"/>')
    drives = DirectDrives(model, find_interfaces(model, None))
    data = mujoco.MjData(drives.model)
    data.ctrl = drives.controls([7.0])
    mujoco.mj_forward(drives.model, data)
    assert data.qfrc_actuator.tolist() == [7, 0]
    with pytest.raises(ValueError, match="must be 1 finite numbers"):
        drives.controls([1.0, 2.0])


def test_plain_actuators_send_their_controls_exactly():
    model = model_with('<position joint="b" kp="33" kv="7"/><motor joint="a"/>')
    assert list(message(model, [0.1, 0.7]).values()) == [0.1, 0.7]
    assert list(message(model, [0.1, 0.7], ["a", "b"]).values()) == [0.7, 0.1]


def test_joints_orders_whole_joints():
    assert list(message(model_with(PIDS), [1, 2, 3, 4], ["b", "a"]).values()) == [-0.75, -1, 0.5, 1]
    with pytest.raises(ValueError, match=r"joints must list each of \['a', 'b'\] once"):
        find_interfaces(model_with(PIDS), ["a"])


def test_a_drive_that_adds_gravity_limits_the_sum_itself():
    model = model_with('<motor joint="b"/>')
    commands = JointCommands(model, find_interfaces(model, None), adds_gravity=True)
    assert commands(np.array([-12.0])) == [-12]


@pytest.mark.parametrize(
    ("actuator", "reason"),
    [
        ('motor tendon="t"', "one hinge or slide"),
        ('motor site="s" gear="0 0 2"', "one hinge or slide"),
        (f'dcmotor joint="a" {DC}', "voltage"),
        ('damper joint="a" kv="2" ctrlrange="0 1"', "varies with the state"),
        ('muscle joint="a" lengthrange="0 1"', "varies with the state"),
        ('general joint="a" dyntype="integrator"', "does not settle"),
        (f'general {AFFINE} biasprm="0 5"', "negative"),
        ('pid joint="a" input="vel" kp="5" kv="1"', "not among its inputs"),
    ],
)
def test_any_other_actuator_is_refused_unless_joints_names_it(actuator, reason):
    model = model_with(f'<{actuator} name="odd"/><motor joint="b" gear="2"/>')
    for joints in (None, ["a", "b"]):
        with pytest.raises(ValueError, match=f"actuator 'odd' is no joint's .*{reason}"):
            find_interfaces(model, joints)
    assert message(model, [0.5, 1], ["b", "odd"]) == {"b/effort": 2, "odd/control": 0.5}


def test_two_limited_servos_on_one_joint_are_refused():
    model = model_with('<position joint="a" forcerange="-1 1"/><position name="two" joint="a"/>')
    with pytest.raises(ValueError, match=r"0 \(on joint 'a'\) and 'two' each set the position"):
        find_interfaces(model, None)
