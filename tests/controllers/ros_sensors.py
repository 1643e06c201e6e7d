"""Both nodes in one process, with `estimate`. It runs isolated: see test_ros_readings.py."""

import sys
import time

import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from zoplan_ros.controller import ControllerNode
from zoplan_ros.simulated_robot import SimulatedRobot


def main(task):
    values = [f"task:={task}", "estimate:=true", "mismatch:=0.1", "rate:=100", "process:=false"]
    values += ["use_sim_time:=true", "speed:=0.5", "stop_timeout:=0.1"]
    flags = [word for value in values for word in ("-p", value)]
    rclpy.init(args=["--ros-args", *flags], signal_handler_options=SignalHandlerOptions.NO)
    nodes, places = [ControllerNode(), SimulatedRobot(), rclpy.create_node("user")], [0.0]
    keep = lambda message: places.append(message.pose.pose.position.x)  # noqa: E731
    nodes[2].create_subscription(Odometry, "odom", keep, qos_profile_sensor_data)
    assert nodes[0].count_subscribers("odom") <= 1, "Only the user may know the truth."
    executor, deadline = SingleThreadedExecutor(), time.monotonic() + 90
    for node in nodes:
        executor.add_node(node)
    while max(abs(x - 0.3) for x in places[-30:]) > 0.03:
        assert time.monotonic() < deadline, places[-1]
        executor.spin_once(timeout_sec=0.05)
    print("arrived")
    for node in nodes:
        node.destroy_node()


if __name__ == "__main__":
    main(*sys.argv[1:])
