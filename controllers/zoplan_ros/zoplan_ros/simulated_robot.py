"""A task's model in MuJoCo, behind the topics of a real robot with a forward controller."""

import sys

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock as ClockMessage
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

import zoplan
from zoplan_ros.direct_drives import DirectDrives
from zoplan_ros.messages import Layout
from zoplan_ros.nodes import (
    fixed_parameter,
    positive_parameter,
    run,
    seconds_parameter,
    task_parameter,
    world_parameter,
)

_LONGEST_CATCH_UP = 0.1  # seconds


class SimulatedRobot(Node):
    """The robot is braked until the first command. With `use_sim_time` it publishes the clock."""

    def __init__(self) -> None:
        super().__init__("simulated_robot")
        task = task_parameter(self)
        of_task = task.settings.get("controller", {})
        self._layout = Layout(task.model, fixed_parameter(self, "joints"))
        self._frame = world_parameter(self, self._layout)
        delay = seconds_parameter(self, "delay", float(of_task.get("delay") or 0))
        name = "drives_add_gravity"
        if not isinstance(adds := fixed_parameter(self, name, bool(of_task.get(name))), bool):
            raise ValueError(f"The parameter {name!r} must be true or false, not {adds!r}.")
        self._drives = DirectDrives(task.model, self._layout.interfaces)
        # The robot's own time stands still while the process is held up, so it may fall behind.
        self._robot_time = 0.0
        self._robot = zoplan.SimulatedRobot(
            self._drives.model, delay, adds, lambda: self._robot_time
        )
        self._drives.switch_on(self._robot.data)
        self._period = 1 / positive_parameter(self, "rate", 250.0)
        speed = positive_parameter(self, "speed", 1.0)
        self._clock_topic = None
        if self.get_parameter("use_sim_time").value:
            self._clock_topic = self.create_publisher(ClockMessage, "/clock", 1)
        self._wall = Clock(clock_type=ClockType.SYSTEM_TIME)
        self._time = 0.0 if self._clock_topic else self._wall_time()
        self._joints = self.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        self._base = self.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.create_subscription(Float64MultiArray, "commands", self._take_command, 1)
        wait = self._period / speed if self._clock_topic else self._period
        self.create_timer(wait, self._advance, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _take_command(self, message: Float64MultiArray) -> None:
        try:
            ctrl = self._drives.controls(message.data)
        except ValueError as error:
            self.get_logger().error(str(error), throttle_duration_sec=1)
            return
        if not self._clock_topic:
            self._move_clock(self._wall_time())
        self._robot.write(ctrl)

    def _wall_time(self) -> float:
        return self._wall.now().nanoseconds / 1e9

    def _move_clock(self, time: float) -> None:
        """Let the robot's time follow the node's, except across a jump or a long pause."""
        if 0 <= time - self._time <= max(_LONGEST_CATCH_UP, 2 * self._period):
            self._robot_time += time - self._time
        self._time = time

    def _advance(self) -> None:
        self._move_clock(self._time + self._period if self._clock_topic else self._wall_time())
        age = self._robot_time - self._robot.read().time
        data = self._robot.data
        stamp = Time(nanoseconds=round(1e9 * (self._time - age))).to_msg()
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
