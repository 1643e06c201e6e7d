"""The controller's node: states or readings and goals in, commands and diagnostics out."""

import functools
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64MultiArray, Header
from trajectory_msgs.msg import JointTrajectory

import zoplan
from zoplan_ros.commands import JointCommands
from zoplan_ros.diagnostics import Refusals, diagnosis
from zoplan_ros.frames import Frames, tf_buffer
from zoplan_ros.messages import Layout, StateAssembler, seconds
from zoplan_ros.nodes import (
    drain,
    fixed_parameter,
    flag_parameter,
    is_number,
    pair_parameter,
    positive_parameter,
    run,
    seconds_parameter,
    task_parameter,
    world_parameter,
)
from zoplan_ros.predicted_path import PredictedPath
from zoplan_ros.readings import ReadingCollector, SensorMap
from zoplan_ros.references import References
from zoplan_ros.stopping import before_shutdown, bring_to_rest, stand_in

_OF_THE_PLANNER = ("sampler", "samples", "horizon", "threads", "backend", "seed")
_OF_THE_CONTROLLER = (
    "delay",
    "safe",
    "state_timeout",
    "plan_timeout",
    "stop_timeout",
    "rate_limit",
    "drives_add_gravity",
    "record",
)
_PAIRS = ("bounds", "feedback", "safe_gains")
_TWISTS = {"geometry_msgs/msg/Twist": Twist, "geometry_msgs/msg/TwistStamped": TwistStamped}
_DIAGNOSTICS_SECONDS = 0.5
_DISCOVERY_SECONDS = 0.1
_PREDICTION_SECONDS = 0.1


class ControllerNode(Node):
    """The node sends nothing until it has seen the whole state, and stops the robot at its end."""

    def __init__(self) -> None:
        # A shutdown may destroy the node from another thread, and also one that failed to start.
        self._lock = threading.RLock()
        self._is_running = False
        super().__init__("zoplan_controller")
        self._task = task = task_parameter(self)
        is_estimated = flag_parameter(self, "estimate", False)
        self._layout = layout = Layout(task.model, fixed_parameter(self, "joints"), is_estimated)
        self._frames = Frames(layout, world_parameter(self, layout), tf_buffer(self))
        self._assembler = StateAssembler(layout)
        self._sensors = SensorMap(task.model)
        self._collector = ReadingCollector(self._sensors, self._frames) if is_estimated else None
        self._state_time: float | None = None
        expected = (
            "reading of the model's sensors" if is_estimated else "JointState of the model's joints"
        )
        self._lack = f"No {expected} has come yet."
        self._refusals = Refusals()
        timeout = seconds_parameter(self, "cmd_vel_timeout", 0.5)
        self._references = References(task.params, layout, self._frames, timeout)
        self._path = PredictedPath(layout, fixed_parameter(self, "predicted_body"))
        self._period = 1 / positive_parameter(self, "rate", 250.0)
        planner = zoplan.Planner(task, **{n: fixed_parameter(self, n) for n in _OF_THE_PLANNER})
        self._declare_weights(planner.plan(zoplan.State()).terms)
        settings = {name: fixed_parameter(self, name) for name in _OF_THE_CONTROLLER}
        settings |= {name: pair_parameter(self, name, task.model.nu) for name in _PAIRS}
        settings["estimator"] = zoplan.Estimator(task.model) if is_estimated else None
        process = fixed_parameter(self, "process", True)
        self._controller = zoplan.Controller(planner, process=process, **settings)
        adds_gravity = self._controller.settings.drives_add_gravity
        self._joint_commands = JointCommands(task.model, layout.interfaces, adds_gravity)
        entries = ", ".join(f"{each.name}/{each.kind}" for each in layout.interfaces)
        self.get_logger().info(f"Each command holds: {entries}.")

        self._commands = self.create_publisher(Float64MultiArray, "commands", 1)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 1)
        self._predictions = self.create_publisher(Path, "predicted_path", 1)
        self._subscribe()
        self.create_timer(self._period, self._command)
        # These run on the wall clock, so they also report a simulated clock that never starts.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_DIAGNOSTICS_SECONDS, self._diagnose, clock=steady)
        self.create_timer(_PREDICTION_SECONDS, self._predict, clock=steady)
        if "velocity" in task.params:
            self.create_timer(_DISCOVERY_SECONDS, self._match_velocity_type, clock=steady)
        self._stand_in = stand_in(self, self._commands)
        self._is_running = True
        before_shutdown(self.context, self._end)

    def destroy_node(self) -> None:
        """Stop the robot first, since a forward controller keeps its last command for ever."""
        try:
            self._end()
        finally:
            super().destroy_node()

    def _end(self) -> None:
        with self._lock:
            if not self._is_running:
                return
            self._is_running = False
            try:
                self._controller.stop()
                # `context.ok()` waits for a lock that a shutdown holds.
                if self._state_time is not None and self.context.handle.ok():
                    bring_to_rest(self, self._commands, self._ask, self._now, self._period)
                elif self._state_time is not None:
                    last = self._state_time
                    with self._stand_in(lambda: self._state_time != last) as (node, commands):
                        bring_to_rest(node, commands, self._ask, self._now, self._period)
            finally:
                self._controller.close()

    def _subscribe(self) -> None:
        references = self._references
        params = self._task.params
        self._states = [self._listen(*each, qos_profile_sensor_data) for each in self._measured()]
        if "goal" in params:
            self._listen(PoseStamped, "goal", references.set_goal)
            self._listen(Path, "path", references.set_path)
        if "velocity" in params:
            self._velocities = self._listen(Twist, "cmd_vel", references.set_velocity)
        self._listen(JointTrajectory, "joint_trajectory", self._joint_trajectory)

    def _measured(self) -> Iterator[tuple[type, str, Callable[[Any, float], None]]]:
        """Yield the type, the topic and the callback of all that tells of the robot."""
        if (collector := self._collector) is None:
            if self._layout.base is not None:
                yield Odometry, "odom", self._base
            yield JointState, "joint_states", self._joints
            return
        yield JointState, "joint_states", collector.add_joints
        if self._sensors.gyro or self._sensors.accelerometer:
            yield Imu, "imu", collector.add_imu
        for topic, marker in self._sensors.markers.items():
            yield PoseStamped, topic, functools.partial(collector.add_pose, marker)

    def _listen(
        self, kind: type, topic: str, take: Callable[[Any, float], None], qos: Any = 1
    ) -> Any:
        def callback(message: Any) -> None:
            try:
                take(message, self._now())
            except ValueError as error:
                self._refuse(topic, error)

        return self.create_subscription(kind, topic, callback, qos)

    def _refuse(self, topic: str, error: ValueError) -> None:
        if text := self._refusals.add(topic, error):
            self.get_logger().warning(text)

    def _match_velocity_type(self) -> None:
        """Listen to cmd_vel as the type that it is sent in, since a node can take only one."""
        publishers = self.get_publishers_info_by_topic(self._velocities.topic_name)
        kinds = {_TWISTS[p.topic_type] for p in publishers if p.topic_type in _TWISTS}
        present = self._velocities.msg_type
        if len(kinds) > 1:
            reason = f"It has publishers of two types, and only {present.__name__} is read."
            self._refuse("cmd_vel", ValueError(reason))
        elif kinds and present not in kinds:
            self.destroy_subscription(self._velocities)
            self._velocities = self._listen(kinds.pop(), "cmd_vel", self._references.set_velocity)

    def _declare_weights(self, terms: Any) -> None:
        self._terms = {"weights." + re.sub(r"\W", "_", term): term for term in terms}
        for name in self._parameter_overrides:
            if name.startswith("weights.") and name not in self._terms:
                raise ValueError(f"Unknown parameter {name!r}. Valid choices: {[*self._terms]}.")
        self.add_on_set_parameters_callback(self._set_weights)
        for name, term in self._terms.items():
            given = self._parameter_overrides.get(name)
            if given is not None and not (result := self._set_weights([given])).successful:
                raise ValueError(result.reason)
            weight = float(self._task.weights.get(term, 1.0))
            self.declare_parameter(name, weight, ParameterDescriptor(dynamic_typing=True))

    def _set_weights(self, parameters: list[Parameter]) -> SetParametersResult:
        weights = {p.name: p.value for p in parameters if p.name in self._terms}
        for name, value in weights.items():
            if not is_number(value) or value < 0:
                reason = f"{name} must be a number of at least zero, not {value!r}."
                return SetParametersResult(successful=False, reason=reason)
        self._task.weights.update({self._terms[name]: float(w) for name, w in weights.items()})
        return SetParametersResult(successful=True)

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds / 1e9

    def _joints(self, message: JointState, now: float) -> None:
        time = seconds(message.header.stamp) or now
        if not self._assembler.add_joints(message, time):
            return
        if missing := self._assembler.missing(time, self._controller.settings.state_timeout):
            self._lack = f"There is no recent state of: {', '.join(missing)}."
        elif self._controller.observe(self._assembler.state(time)):
            self._state_time = time
            self._lack = ""

    def _base(self, message: Odometry, now: float) -> None:
        time = seconds(message.header.stamp) or now
        self._assembler.add_base(self._frames.odometry(message, time), time)

    def _joint_trajectory(self, message: JointTrajectory, now: float) -> None:
        self._references.set_joint_trajectory(
            message, now, (self._collector or self._assembler).positions
        )

    def _command(self) -> None:
        with self._lock:
            if not self._is_running:
                return
            # Timers come first in an executor's round, which would leave the newest state waiting.
            for subscription in self._states:
                drain(subscription)
            self._references.expire(now := self._now())
            self._sense(now)
            # The first estimate is made in the background. Until then there is nothing to hold.
            if self._state_time is not None and self._controller.state is not None:
                self._commands.publish(self._ask(now)[0])

    def _sense(self, now: float) -> None:
        for time, readings in [] if self._collector is None else self._collector.take(now):
            self._controller.sense(time, readings)
            self._state_time = time
            self._lack = ""

    def _ask(self, time: float) -> tuple[Float64MultiArray, bool]:
        self._sense(time)
        command = self._controller.command(time)
        return Float64MultiArray(data=self._joint_commands(command.ctrl)), command.final

    def _predict(self) -> None:
        # A prediction slows the next plan down, so ask for one only while there is a subscriber.
        if self._predictions.get_subscription_count():
            prediction = self._controller.prediction()
            if prediction is not None:
                time, qpos, _ = prediction
                self._predictions.publish(self._path.message(time, qpos, self._frames.world))

    def _diagnose(self) -> None:
        report = self._controller.report()
        refusals = self._refusals.recent()
        status = diagnosis(report, self._lack, refusals, self._assembler.estimated)
        status.name = self.get_fully_qualified_name()
        header = Header(stamp=self.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=header, status=[status]))


def main() -> int:
    """Run the node."""
    return run(ControllerNode)


if __name__ == "__main__":
    sys.exit(main())
