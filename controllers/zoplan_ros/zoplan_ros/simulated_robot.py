"""A task's model in MuJoCo, behind the topics of a real robot with a forward controller."""

import sys

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock as ClockMessage
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from zoplan_ros.messages import Layout
from zoplan_ros.nodes import (
    fixed_parameter,
    positive_parameter,
    run,
    seconds_parameter,
    task_parameter,
    world_parameter,
)
from zoplan_ros.simulated_drives import SimulatedDrives

_LONGEST_CATCH_UP = 0.1  # seconds


class SimulatedRobot(Node):
    """The robot is braked until the first command. With `use_sim_time` it publishes the clock."""

    def __init__(self) -> None:
        super().__init__("simulated_robot")
        task = task_parameter(self)
        self._model = task.model
        of_task = task.settings.get("controller", {})
        self._layout = Layout(task.model, fixed_parameter(self, "joints"))
        self._frame = world_parameter(self, self._layout)
        delay = seconds_parameter(self, "delay", float(of_task.get("delay") or 0))
        name = "drives_add_gravity"
        if not isinstance(adds := fixed_parameter(self, name, bool(of_task.get(name))), bool):
            raise ValueError(f"The parameter {name!r} must be true or false, not {adds!r}.")
        self._drives = SimulatedDrives(task.model, delay, adds)
        self._period = 1 / positive_parameter(self, "rate", 250.0)
        speed = positive_parameter(self, "speed", 1.0)
        self._clock_topic = None
        if self.get_parameter("use_sim_time").value:
            self._clock_topic = self.create_publisher(ClockMessage, "/clock", 1)
        self._wall = Clock(clock_type=ClockType.SYSTEM_TIME)
        self._due = 0.0
        self._joints = self.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        self._base = self.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.create_subscription(Float64MultiArray, "commands", self._obey, 1)
        wait = self._period / speed if self._clock_topic else self._period
        self.create_timer(wait, self._advance, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _obey(self, message: Float64MultiArray) -> None:
        if len(message.data) != self._model.nu or not np.isfinite(message.data).all():
            text = f"A command must be {self._model.nu} finite numbers, not {list(message.data)}."
            self.get_logger().error(text, throttle_duration_sec=1)
            return
        ctrl = np.empty(self._model.nu)
        ctrl[self._layout.order] = message.data
        self._drives.send(ctrl, self._due if self._clock_topic else self._wall_time())

    def _wall_time(self) -> float:
        return self._wall.now().nanoseconds / 1e9

    def _advance(self) -> None:
        self._due = self._due + self._period if self._clock_topic else self._wall_time()
        data = self._drives.data
        if abs(self._due - data.time) > max(_LONGEST_CATCH_UP, 2 * self._period):
            self._drives.skip_to(self._due)
        self._drives.advance_to(self._due)
        stamp = Time(nanoseconds=round(1e9 * data.time)).to_msg()
        if self._layout.base is not None:
            self._base.publish(self._layout.odometry(data, stamp, self._frame))
        self._joints.publish(self._layout.joint_state(data, stamp))
        # The clock goes last. It triggers a command, which should see the state of that moment.
        if self._clock_topic:
            self._clock_topic.publish(ClockMessage(clock=stamp))


def main() -> int:
    """Run the node."""
    return run(SimulatedRobot)


if __name__ == "__main__":
    sys.exit(main())
