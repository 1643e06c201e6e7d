"""The node's parts on real message classes, with no ROS 2 running."""

import math
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest

pytest.importorskip("rclpy")

from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, TransformStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry, Path
from rclpy.duration import Duration
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint
from zoplan_ros.diagnostics import diagnosis
from zoplan_ros.frames import Frames
from zoplan_ros.messages import Layout, StateAssembler, fill_pose, seconds
from zoplan_ros.predicted_path import PredictedPath
from zoplan_ros.references import References
from zoplan_ros.stopping import StopClock

ROBOT = """
<mujoco><option timestep="0.001"/><default><geom size=".1" contype="0" mass="1"/></default>
  <worldbody><body name="table" pos="1 0 0" euler="0 0 90"/>
    <body name="trunk" pos="0 0 .3">{}<geom/>
      <body name="imu" pos=".2 0 .1" euler="90 0 0"><site name="imu"/></body>
      <body><joint name="wheel" axis="0 1 0"/><geom pos=".5 0 0"/>
        <body name="tip"><joint name="lift" type="slide"/><geom/></body>
  </body></body></worldbody>
  <actuator><motor joint="wheel"/><motor joint="lift"/></actuator>
</mujoco>"""
ARM, ROVER = (
    Layout(mujoco.MjModel.from_xml_string(ROBOT.format(base)), None)
    for base in ("", "<freejoint/>")
)
QUARTER = np.array([1, 0, 0, 1]) / math.sqrt(2)


def stamp(time):
    return Time(sec=int(time), nanosec=round(time % 1 * 1e9))


def pose(position, quat=(1, 0, 0, 0), frame="", time=0):
    message = PoseStamped()
    message.header.frame_id, message.header.stamp = frame, stamp(time)
    fill_pose(message.pose, np.array(position, float), np.array(quat, float))
    return message


def trajectory(names, points, time=0):
    message = JointTrajectory(joint_names=names)
    message.header.stamp = stamp(time)
    for after, positions in points:
        due = Duration(seconds=after).to_msg()
        message.points.append(JointTrajectoryPoint(positions=positions, time_from_start=due))
    return message


def references(buffer=None):
    params = {"goal": None, "orientation": QUARTER, "velocity": (0.5, 0, 0), "joint_goal": (0, 1)}
    return params, References(params, ARM, Frames(ARM, "world", buffer), 0.5)


class Buffer:
    """In the place of tf2's, which is not on PyPI. It knows a camera 2 m up, until time 10."""

    def lookup_transform(self, target, source, time):
        if (target, source) != ("world", "camera") or time.nanoseconds > 10e9:
            raise LookupError("not in the buffer")
        found = TransformStamped()
        found.header.stamp = time.to_msg() if time.nanoseconds else stamp(10)
        found.transform.translation.z = 2.0
        return found


@pytest.mark.parametrize("frame", ["", "odom"])
def test_an_empty_odometry_is_refused(frame):
    message = Odometry(child_frame_id="base_link")
    message.header.frame_id, message.header.stamp = frame, stamp(5)
    with pytest.raises(ValueError, match="pose is empty"):
        StateAssembler(ROVER).add_base(Frames(ROVER, "odom").odometry(message, 5.0), 5.0)


def test_odometry_of_another_body_in_another_frame_is_moved_to_the_base():
    model, random = ROVER.model, np.random.default_rng(0)
    data, twist = mujoco.MjData(model), np.zeros(6)
    mujoco.mj_integratePos(model, data.qpos, random.normal(size=model.nv), 1.0)
    data.qvel = random.normal(size=model.nv)
    mujoco.mj_forward(model, data)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, twist, 1)
    imu, quat, message = data.body("imu"), np.zeros(4), Odometry(child_frame_id="imu")
    mujoco.mju_mulQuat(quat, QUARTER * (1, 1, 1, -1), imu.xquat)
    fill_pose(message.pose.pose, np.array([imu.xpos[1], 1 - imu.xpos[0], imu.xpos[2]]), quat)
    v, w = message.twist.twist.linear, message.twist.twist.angular
    w.x, w.y, w.z, v.x, v.y, v.z = twist.tolist()
    message.header.frame_id, frames = "table", Frames(ROVER, "odom")
    (assembler := StateAssembler(ROVER)).add_base(frames.odometry(message, 5.0), 5.0)
    assembler.add_joints(ROVER.joint_state(data, Time()), 5.0)
    state = assembler.state(5.0)
    assert state.qpos[:3] == pytest.approx(data.qpos[:3])
    assert abs(state.qpos[3:7] @ data.qpos[3:7]) == pytest.approx(1)
    assert state.qvel == pytest.approx(data.qvel)
    for message.header.frame_id, message.child_frame_id in (("map", ""), ("odom", "tip")):
        with pytest.raises(ValueError, match="no transform"):
            frames.odometry(message, 5.0)


def test_a_goal_keeps_the_orientation_unless_it_gives_one():
    params, given = references()
    given.set_goal(pose((1, 0, 0), frame="table"), 5.0)
    assert params["goal"] == pytest.approx([1, 1, 0]) and params["orientation"] is QUARTER
    given.set_goal(pose((1, 2, 3), (-1, 0, 0, 0)), 5.0)
    assert abs(params["orientation"][0]) == pytest.approx(1)
    for bad in (pose((0, 0, 0), (math.nan, 0, 0, 0)), pose((0, 0, 0), frame="map")):
        with pytest.raises(ValueError, match=r"NaN|no transform from 'map'"):
            given.set_goal(bad, 5.0)
    assert params["goal"] == pytest.approx([1, 2, 3])


def test_tf_places_a_goal_unless_its_transform_is_old():
    params, given = references(Buffer())
    for now in (5.0, 10.1):
        given.set_goal(pose((now, 0, 0), frame="camera"), now)
        assert params["goal"] == pytest.approx([now, 0, 2])
    with pytest.raises(ValueError, match="newest is 5 s old"):
        given.set_goal(pose((0, 0, 0), frame="camera"), 15.0)


def test_the_velocity_is_zero_until_told_and_after_silence():
    params, given = references()
    assert not np.any(params["velocity"])
    (twist := Twist()).linear.x = 0.3
    given.set_velocity(twist, 5.0)
    given.expire(5.4)
    assert params["velocity"][0] == 0.3
    given.expire(5.6)
    assert not np.any(params["velocity"])


def test_a_stamped_velocity_ages_from_its_stamp():
    params, given = references()
    message = TwistStamped()
    message.header.stamp = stamp(5.0)
    message.twist.angular.z = 0.3
    given.set_velocity(message, 5.4)
    assert params["velocity"].tolist() == [0, 0, 0.3]
    given.expire(5.6)
    with pytest.raises(ValueError, match=r"0\.6 s old"):
        given.set_velocity(message, 5.6)
    assert not np.any(params["velocity"])


@pytest.mark.parametrize(("start", "times"), [(0, (0, 2)), (0, (100, 102)), (100, (100, 102))])
def test_a_path_becomes_a_timed_goal(start, times):
    params, given = references()
    path = Path(poses=[pose((x, 0, 0), time=time) for x, time in enumerate(times)])
    path.header.stamp, path.header.frame_id = stamp(start), "table"
    given.set_path(path, 100.0)
    assert params["goal"](101) == pytest.approx([1, 0.5, 0]) and params["orientation"] is QUARTER
    for poses in ([], [pose((0, 0, 0))] * 2, [pose((0, 0, 0), time=90)]):
        with pytest.raises(ValueError, match=r"no poses|must rise|but the time is"):
            given.set_path(Path(poses=poses), 100.0)


def test_a_joint_trajectory_leads_on_from_the_present_reference():
    params, given = references()
    given.set_joint_trajectory(trajectory(["lift", "wheel"], [(2, [3.0, 1 - math.tau])]), 100, {})
    assert params["joint_goal"](101) == pytest.approx([0.5, 2])
    given.set_joint_trajectory(trajectory(["lift"], [(1, [0.0])], time=103), 101, {})
    assert params["joint_goal"]([103, 103.5]) == pytest.approx(np.array([[0.5, 2], [0.5, 1]]))
    for names, points in [
        (["stranger"], [(1, [0.0])]),
        (["lift", "lift"], [(1, [0.0, 0.0])]),
        (["lift"], [(1, [])]),
        (["lift"], [(1, [math.nan])]),
        (["lift"], [(1, [0.0]), (1, [1.0])]),
    ]:
        with pytest.raises(ValueError, match=r"^(Its|Each) "):
            given.set_joint_trajectory(trajectory(names, points), 102, {})
    given.set_joint_trajectory(JointTrajectory(), 103.5, {})
    assert params["joint_goal"] == pytest.approx([0.5, 1])


def test_a_goal_ends_a_joint_goal_that_the_task_can_do_without():
    params = {"goal": None, "joint_goal": None}
    given = References(params, ARM, Frames(ARM, "world", None), 0.5)
    given.set_joint_trajectory(trajectory(["lift"], [(1, [2.0])]), 100, {"wheel": 0, "lift": 1})
    assert params["joint_goal"](101) == pytest.approx([0, 2])
    given.set_goal(pose((1, 2, 3)), 102)
    assert params["joint_goal"] is None


@pytest.mark.parametrize("velocity", [[], [math.nan, math.nan]])
def test_velocities_are_estimated_across_the_wrap(velocity):
    assembler, data = StateAssembler(ARM), mujoco.MjData(ARM.model)
    for time in (5.0, 5.01, 5.02):
        assert bool(assembler.missing(time, 0.1)) == (time < 5.02)
        data.qpos = 3.11 + 2 * (time - 5), -time
        (message := ARM.joint_state(data, Time())).velocity = velocity
        assembler.add_joints(message, time)
    assert message.position[0] < 0 and assembler.estimated == {"wheel", "lift"}
    assert assembler.state(5.02).qvel == pytest.approx([2, -1])


def test_other_joints_do_not_keep_a_state_fresh():
    assembler = StateAssembler(ARM)
    for time in (5.0, 5.004):
        assert assembler.add_joints(ARM.joint_state(mujoco.MjData(ARM.model), Time()), time)
    assert not assembler.add_joints(JointState(name=["stranger"], position=[0.0]), 5.01)
    assembler.add_joints(JointState(name=["lift"], position=[0.0], velocity=[0.0]), 5.05)
    assert assembler.missing(5.05, 0.1) == ["wheel"]
    with pytest.raises(ValueError, match="not finite of: wheel"):
        assembler.add_joints(JointState(name=["wheel"], position=[math.nan]), 5.05)


def test_the_predicted_path_is_that_of_the_end_of_the_arm():
    path = PredictedPath(ARM).message(np.array([5, 5.5]), np.array([[0, 0], [0, 1]]), "world")
    assert [seconds(p.header.stamp) for p in path.poses] == [5, 5.5]
    assert [p.pose.position.z for p in path.poses] == pytest.approx([0.3, 1.3])


def test_warnings_and_refusals_show_while_the_status_is_ok():
    for warning, refusals in (("Too stiff.", []), ("", ["Too stiff."])):
        report = SimpleNamespace(status="ok", reason="", warning=warning, terms={})
        status = diagnosis(report, "", refusals, ())
        assert (status.level, status.message) == (DiagnosticStatus.WARN, "ok. Too stiff.")


def test_the_time_of_a_stop_goes_on_when_the_simulation_does_not():
    clock = StopClock(5.0, 100.0)
    assert [clock.read(*both) for both in [(5.1, 100.2), (5.1, 100.4)]] == [5.1, 5.1]
    clock.read(5.1, 101.0)
    assert clock.read(5.1, 102.0) + 1 == pytest.approx(clock.read(0.0, 103.0))
