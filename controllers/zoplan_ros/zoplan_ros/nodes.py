"""What both nodes share: their common parameters, and how they run."""

import math
import signal
import sys
from collections.abc import Callable
from typing import Any

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

import zoplan


def fixed_parameter(node: Node, name: str, default: Any = None) -> Any:
    """One that is read once. It takes any type, since YAML makes an integer of `250`."""
    descriptor = ParameterDescriptor(read_only=True, dynamic_typing=True)
    return node.declare_parameter(name, default, descriptor).value


def positive_parameter(node: Node, name: str, default: float) -> float:
    """A fixed one that must be a number above zero."""
    value = fixed_parameter(node, name, default)
    if not is_number(value) or value <= 0:
        raise ValueError(f"The parameter {name!r} must be a number above zero, not {value!r}.")
    return float(value)


def is_number(value: Any) -> bool:
    """Whether a parameter's value is a finite number."""
    return type(value) in (int, float) and math.isfinite(value)


def task_parameter(node: Node) -> zoplan.Task:
    """The task that the parameter `task` names."""
    if not (name := fixed_parameter(node, "task")):
        raise ValueError("Set the parameter 'task' to the path of a task.py or of its folder.")
    return zoplan.load_task(str(name))


def run(make: Callable[[], Node]) -> int:
    """Spin a node until Ctrl-C or SIGTERM, and return the exit status."""
    # rclpy's own handlers would end the context before the node can send a last command.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt_once)
    try:
        node = make()
        try:
            executor = rclpy.get_global_executor()
            executor.add_node(node)
            while True:
                executor.spin_once(timeout_sec=0.1)  # signals are only seen between waits
        finally:
            node.destroy_node()
    except KeyboardInterrupt:
        return 0
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"zoplan_ros: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.shutdown()


def _interrupt_once(*_: object) -> None:
    """Under `ros2 launch`, Ctrl-C arrives twice, and the second must not cut the clean-up short."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt
