"""Every way in which the node may end. It runs in a process of its own: see test_ros.py."""

import os
import signal
import sys
import threading

import rclpy
from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from zoplan_ros.controller import ControllerNode
from zoplan_ros.nodes import run


class Robot:
    """A mass of 1 kg without friction, in a context of its own. It keeps its last command."""

    def __init__(self):
        self.position = self.speed = self.force = 0.0
        self.context, self.is_on = Context(), True
        self.context.init(args=[], initialize_logging=False)
        self.node = node = rclpy.create_node("robot", context=self.context, enable_rosout=False)
        self.states = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        node.create_subscription(Float64MultiArray, "commands", self.obey, 1)
        node.create_timer(0.01, self.step)
        self.thread = threading.Thread(target=self.spin, daemon=True)
        self.thread.start()

    def obey(self, message):
        self.force = message.data[0]

    def step(self):
        self.speed += 0.01 * self.force
        self.position += 0.01 * self.speed
        self.states.publish(JointState(name=["x"], position=[self.position], velocity=[self.speed]))

    def spin(self):
        executor = SingleThreadedExecutor(context=self.context)
        executor.add_node(self.node)
        while self.is_on:
            executor.spin_once(timeout_sec=0.05)


def hang_up(node):
    os.kill(os.getpid(), signal.SIGHUP)
    node.create_subscription(JointState, "joint_states", interrupt, qos_profile_sensor_data)


def interrupt(_):
    os.kill(os.getpid(), signal.SIGINT)


def fail(_):
    raise OSError("A callback failed.")


def lose_context(node):
    node.context.handle.shutdown()  # what rclpy's own signal handler does
    node.destroy_node()


def shut_down(_):
    rclpy.shutdown()


def try_to_shut_down(_):
    rclpy.try_shutdown()


def main(task):
    robot, init = Robot(), rclpy.init
    values = [f"task:={task}", "process:=false", "rate:=100", "rate_limit:=50.0"]
    values += [
        "bounds:=[-2.0, 2.0]",
        "safe_gains:=[0.0, 15.0]",
        "state_timeout:=0.5",
        "stop_timeout:=0.6",
    ]
    arguments = ["--ros-args", *(word for value in values for word in ("-p", value))]
    rclpy.init = lambda **_: init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    endings = {"signals": hang_up, "error": fail, "shutdown": shut_down}
    endings |= {"try_shutdown": try_to_shut_down, "context": lose_context}
    for name, end in endings.items():

        def make(end=end):
            def watch():
                if robot.speed > 0.4:
                    timer.cancel()
                    end(node)

            node = ControllerNode()
            timer = node.create_timer(0.01, watch)
            return node

        status = run(make)
        print(name, status, robot.speed, robot.force, flush=True)
        assert status == (2 if name == "error" else 0)
        # Without its context, the node takes too long to connect anew for the brakes to suffice.
        assert robot.force == 0 and (abs(robot.speed) < 0.15 or name == "context")
    robot.is_on = False
    robot.thread.join()


if __name__ == "__main__":
    main(sys.argv[1])
