"""Readings through real message classes, and the node that estimates from them."""

import os

import numpy as np
import pytest

from tests.isolation import run_isolated
from tests.models import from_xml
from tests.robots.urdfs import saved
from tests.sensed_robots import ROVER
from tests.test_package import ROOT

pytest.importorskip("rclpy")

from builtin_interfaces.msg import Time
from zoplan_ros.frames import Frames
from zoplan_ros.messages import Layout
from zoplan_ros.readings import ReadingCollector, SensorMap

CAMERA = """<framepos name="2d tag" objtype="site" objname="imu" noise=".005"
  interval=".1" delay=".05" nsample="4"/><framequat name="turn" objtype="site" objname="imu"
  noise=".01" interval=".1" delay=".05" nsample="4"/></sensor>"""
SEEN_ROVER = ROVER.replace("</sensor>", CAMERA)
TASK = f'''
import mujoco, zoplan
model = mujoco.MjModel.from_xml_string("""{SEEN_ROVER}""")
def cost(traj, params):
    miss = zoplan.costs.distance(traj.qpos[..., :2], (0.3, 0))
    return {{"miss": miss, "effort": 0.01 * zoplan.costs.effort(traj, 15.0)}}
settings = {{"samples": 32, "horizon": 0.8, "timestep": 0.01, "threads": 1, "backend": "mujoco"}}
task = zoplan.Task(model, cost, control_dt=0.1, settings=settings)
'''


def test_readings_survive_their_messages_and_a_pose_waits_for_its_delay():
    model = from_xml(SEEN_ROVER)
    sensors = SensorMap(model)
    collector = ReadingCollector(sensors, Frames(Layout(model, None, True), "odom"))
    quick = {"left": [0.1], "right": [0.2], "gyro": [1, 2, 3]}
    seen = {"2d tag": [4, 5, 6], "turn": [1, 0, 0, 0]}
    readings = {name: np.array(values, float) for name, values in (quick | seen).items()}
    messages = dict(sensors.messages(readings, Time(sec=7), "odom"))
    assert set(messages) == {"imu", "joint_states", "pose/_2d_tag"}
    assert not messages["joint_states"].velocity

    def taken(now):
        groups = collector.take(now)
        return [
            (time, {n: np.ravel(v).tolist() for n, v in found.items()}) for time, found in groups
        ]

    collector.add_pose(sensors.markers["pose/_2d_tag"], messages["pose/_2d_tag"], 6.96)
    assert taken(6.99) == []
    collector.add_imu(messages["imu"], 7.002)
    collector.add_joints(messages["joint_states"], 7.002)
    assert taken(7.003) == [(7.0, quick | seen)]
    # The IMU's next two messages overtake that of the joints.
    for stamp, topic, add, expected in (
        (4, "imu", collector.add_imu, []),
        (8, "imu", collector.add_imu, []),
        (4, "joint_states", collector.add_joints, [(7.004, quick)]),
    ):
        messages[topic].header.stamp = Time(sec=7, nanosec=stamp * 10**6)
        add(messages[topic], 7.009)
        assert taken(7.009) == expected
    assert taken(7.03) == [(7.008, {"gyro": [1, 2, 3]})]


def test_the_nodes_close_the_loop_on_encoders_an_imu_and_poses(tmp_path):
    task = saved(tmp_path, TASK, "task.py")
    path = [str(ROOT), str(ROOT / "controllers/zoplan_ros"), os.environ["PYTHONPATH"]]
    program = ROOT / "tests/controllers/ros_sensors.py"
    output = run_isolated(program, task, folder=tmp_path, PYTHONPATH=os.pathsep.join(path))
    assert "arrived" in output and "Traceback" not in output
