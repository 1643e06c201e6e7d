"""The controller's node: joint states, odometry and goals in, commands and diagnostics out."""

import re
import sys
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, Header

import zoplan
from zoplan_ros.messages import Layout, StateAssembler
from zoplan_ros.nodes import fixed_parameter, is_number, positive_parameter, run, task_parameter

_OF_THE_PLANNER = ("sampler", "samples", "horizon", "threads", "backend", "seed")
_OF_THE_CONTROLLER = ("delay", "safe", "state_timeout", "plan_timeout", "rate_limit", "record")
_DIAGNOSTICS_SECONDS = 0.5


class ControllerNode(Node):
    """It sends nothing until it has seen the whole state once."""

    def __init__(self) -> None:
        super().__init__("zoplan_controller")
        self._task = task = task_parameter(self)
        self._layout = Layout(task.model, fixed_parameter(self, "joints"))
        self._assembler, self._has_state = StateAssembler(self._layout), False
        self._complaint = "No JointState has come yet."
        rate = positive_parameter(self, "rate", 250.0)
        planner = zoplan.Planner(task, **{n: fixed_parameter(self, n) for n in _OF_THE_PLANNER})
        self._declare_weights(planner.plan(zoplan.State()).terms)
        settings = {name: fixed_parameter(self, name) for name in _OF_THE_CONTROLLER}
        process = fixed_parameter(self, "process", True)
        self._controller = zoplan.Controller(planner, process=process, **settings)

        self._commands = self.create_publisher(Float64MultiArray, "commands", 1)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 1)
        self.create_subscription(JointState, "joint_states", self._joints, qos_profile_sensor_data)
        if self._layout.base is not None:
            self.create_subscription(Odometry, "odom", self._base, qos_profile_sensor_data)
        if "goal" in task.params:
            self.create_subscription(PoseStamped, "goal", self._goal, 1)
        if "velocity" in task.params:
            self.create_subscription(Twist, "cmd_vel", self._velocity, 1)
        self.create_timer(1 / rate, self._command)
        # On the wall clock, so that it also tells of a simulated one that never starts.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_DIAGNOSTICS_SECONDS, self._diagnose, clock=steady)

    def destroy_node(self) -> None:
        """A forward controller holds its last command for ever, so that must be a safe one."""
        self._controller.close()
        self._command()
        super().destroy_node()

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

    def _time_of(self, header: Header) -> float:
        return header.stamp.sec + header.stamp.nanosec / 1e9 or self._now()

    def _joints(self, message: JointState) -> None:
        time = self._time_of(message.header)
        try:
            self._assembler.add_joints(message, time)
        except ValueError as error:
            self._complaint = str(error)
            return
        if missing := self._assembler.missing(time, self._controller.settings.state_timeout):
            self._complaint = f"There is no recent state of: {', '.join(missing)}."
        elif self._controller.observe(self._assembler.state(time)):
            self._has_state, self._complaint = True, ""

    def _base(self, message: Odometry) -> None:
        self._assembler.add_base(message, self._time_of(message.header))

    def _goal(self, message: PoseStamped) -> None:
        p, q = message.pose.position, message.pose.orientation
        self._set_param("goal", (p.x, p.y, p.z))
        if "orientation" in self._task.params and any(quat := (q.w, q.x, q.y, q.z)):
            self._set_param("orientation", quat)

    def _velocity(self, message: Twist) -> None:
        self._set_param("velocity", (message.linear.x, message.linear.y, message.angular.z))

    def _set_param(self, name: str, values: tuple[float, ...]) -> None:
        old = self._task.params[name]
        if not np.isfinite(values).all():
            self.get_logger().warning(f"Ignored the {name} {values}.", throttle_duration_sec=1)
        else:
            self._task.params[name] = getattr(old, "new_tensor", np.array)(values)

    def _command(self) -> None:
        if self._has_state:
            ctrl = self._controller.command(self._now()).ctrl
            self._commands.publish(Float64MultiArray(data=ctrl[self._layout.order].tolist()))

    def _diagnose(self) -> None:
        report, levels = self._controller.report(), DiagnosticStatus
        level = {"ok": levels.OK, "waiting": levels.WARN}.get(report.status, levels.ERROR)
        values = {name: value for name, value in vars(report).items() if name != "terms"}
        values |= {f"term {name}": value for name, value in report.terms.items()}
        status = DiagnosticStatus(
            level=level,
            name=self.get_fully_qualified_name(),
            message=" ".join(filter(None, [f"{report.status}.", report.reason, self._complaint])),
            values=[KeyValue(key=name, value=str(value)) for name, value in values.items()],
        )
        header = Header(stamp=self.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=header, status=[status]))


def main() -> int:
    """Run the node."""
    return run(ControllerNode)


if __name__ == "__main__":
    sys.exit(main())
