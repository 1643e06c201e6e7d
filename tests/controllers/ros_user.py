"""What a user does with both nodes. It runs in a process of its own: see test_ros.py."""

import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray


def start(name, task, install):
    values = [
        f"task:={task}",
        "use_sim_time:=true",
        "joints:=['y', 'x']",
        "speed:=0.5",
        "rate:=100",
        "cmd_vel_timeout:=0",
    ]
    flags = [word for value in values for word in ("-p", value)]
    config = f"{install}/zoplan_ros/share/zoplan_ros/config/controller.yaml"
    program = f"{install}/zoplan_ros/lib/zoplan_ros/{name}"
    command = [program, "--ros-args", "--params-file", config, *flags]
    return subprocess.Popen(["sh", "-c", '. "$0"/setup.sh && exec "$@"', install, *command])


def main(task, install):
    controller, robot = (start(name, task, install) for name in ("controller", "simulated_robot"))
    rclpy.init()
    node, seen = rclpy.create_node("user"), {}
    topics = {"odom": Odometry, "/diagnostics": DiagnosticArray, "commands": Float64MultiArray}
    for topic, kind in (topics | {"predicted_path": Path}).items():
        keep = lambda message, topic=topic: seen.update({topic: message})  # noqa: E731
        node.create_subscription(kind, topic, keep, qos_profile_sensor_data)

    def until(what, condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, (what, seen)
            assert controller.poll() is robot.poll() is None
            rclpy.spin_once(node, timeout_sec=0.05)
        print(what, flush=True)

    def status():
        return seen["/diagnostics"].status[0] if "/diagnostics" in seen else DiagnosticStatus()

    def term(name):
        return float({value.key: value.value for value in status().values}[f"term {name}"])

    until("following", lambda: status().message == "ok.")
    goals, goal = node.create_publisher(PoseStamped, "goal", 1), PoseStamped()
    until("heard", goals.get_subscription_count)
    goal.header.frame_id = "map"
    goals.publish(goal)
    until("refused", lambda: "no transform from 'map'" in status().message)
    goal.header.frame_id = ""
    goal.pose.position.x, goal.pose.position.y = 0.05, -0.03
    goals.publish(goal)

    def has_arrived():
        place, speed = seen["odom"].pose.pose.position, seen["odom"].twist.twist.linear
        is_near = np.hypot(place.x - 0.05, place.y + 0.03) < 0.004
        return is_near and np.hypot(speed.x, speed.y) < 0.01

    until("arrived", has_arrived)
    assert seen["odom"].header.stamp.sec < 1000, "The clock is the simulated one."
    until("predicted", lambda: "predicted_path" in seen)
    assert seen["predicted_path"].header.frame_id == "odom" and seen["predicted_path"].poses

    client = node.create_client(SetParameters, "/zoplan_controller/set_parameters")
    until("parameters", client.service_is_ready)
    weights = [Parameter("weights.base_speed", value=v).to_parameter_msg() for v in (0, -1.0)]
    answer = client.call_async(SetParameters.Request(parameters=weights))
    until("answered", answer.done)
    assert [result.successful for result in answer.result().results] == [True, False]
    until("weighted", lambda: term("base speed") == 0)

    stamped, plain = TwistStamped(), Twist()
    stamped.twist.linear.x, plain.linear.x = 1.0, -1.0
    for message, sign in ((stamped, 1), (plain, -1)):
        velocities = node.create_publisher(type(message), "cmd_vel", 1)
        until("matched", velocities.get_subscription_count)

        def is_read(velocities=velocities, message=message, sign=sign):
            velocities.publish(message)
            return sign * term("echo") > 0

        until(type(message).__name__, is_read)
        node.destroy_publisher(velocities)

    # The robot first, so that the controller has to stop on a clock that stands still.
    for process in (robot, controller):
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    print("ended")


if __name__ == "__main__":
    main(*sys.argv[1:])
