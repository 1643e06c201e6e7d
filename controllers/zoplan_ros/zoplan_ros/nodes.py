"""What both nodes share: their common parameters, and how they run."""

import gc
import math
import signal
import sys
from collections.abc import Callable
from typing import Any

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

import zoplan
from zoplan_ros.messages import Layout

_SWITCH_SECONDS = 0.0005  # for which one of the node's threads may keep the others waiting
_MOST_MESSAGES = 10  # the most taken from a topic at once, so a flood cannot delay the commands


def fixed_parameter(node: Node, name: str, default: Any = None) -> Any:
    """Declare a read-only parameter and return it. It takes any type, as `250` is an int."""
    descriptor = ParameterDescriptor(read_only=True, dynamic_typing=True)
    return node.declare_parameter(name, default, descriptor).value


def positive_parameter(node: Node, name: str, default: float) -> float:
    """Return a read-only parameter that must be a number above zero."""
    value = fixed_parameter(node, name, default)
    if not is_number(value) or value <= 0:
        raise ValueError(f"The parameter {name!r} must be a number above zero, not {value!r}.")
    return float(value)


def flag_parameter(node: Node, name: str, default: bool) -> bool:
    """Return a read-only parameter that must be true or false."""
    value = fixed_parameter(node, name, default)
    if not isinstance(value, bool):
        raise ValueError(f"The parameter {name!r} must be true or false, not {value!r}.")
    return value


def seconds_parameter(node: Node, name: str, default: float) -> float:
    """Return a read-only parameter that must be a number of at least zero."""
    value = fixed_parameter(node, name, default)
    if not is_number(value) or value < 0:
        raise ValueError(f"The parameter {name!r} must be zero or more seconds, not {value!r}.")
    return float(value)


def pair_parameter(node: Node, name: str, nu: int) -> Any:
    """Return a read-only list as its two halves, since a parameter cannot be a list of lists."""
    if (value := fixed_parameter(node, name)) is None:
        return None
    if not isinstance(value, list) or len(value) not in (2, 2 * nu):
        raise ValueError(f"The parameter {name!r} must list 2 or {2 * nu} numbers, not {value!r}.")
    return value if len(value) == 2 else (value[:nu], value[nu:])


def world_parameter(node: Node, layout: Layout) -> str:
    """Return the name of the frame at the model's origin."""
    value = fixed_parameter(node, "world_frame", "world" if layout.base is None else "odom")
    if not isinstance(value, str) or not value.lstrip("/"):
        raise ValueError(f"The parameter 'world_frame' must name a frame, not {value!r}.")
    return value.lstrip("/")


def is_number(value: Any) -> bool:
    """Tell whether a parameter's value is a finite number."""
    return type(value) in (int, float) and math.isfinite(value)


def task_parameter(node: Node) -> zoplan.Task:
    """Load the task that the parameter `task` names."""
    if not (name := fixed_parameter(node, "task")):
        raise ValueError("Set the parameter 'task' to the path of a task.py or of its folder.")
    return zoplan.load_task(str(name))


def drain(subscription: Any) -> None:
    """Pass all waiting messages to the callback now. An executor would take one in each round."""
    with subscription.handle:
        for _ in range(_MOST_MESSAGES):
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
            if taken is None:
                return
            subscription.callback(taken[0])


def run(make: Callable[[], Node]) -> int:
    """Spin a node until Ctrl-C, SIGTERM or SIGHUP, and return the exit status."""
    node = None
    is_asked = False

    def ask_to_end(*_: object) -> None:
        # Only the start is cut short. An exception could tear a command or the stop apart, and
        # under `ros2 launch` Ctrl-C arrives twice, with SIGTERM 5 s later.
        nonlocal is_asked
        was_asked = is_asked
        is_asked = True
        if node is None and not was_asked:
            raise KeyboardInterrupt

    # rclpy's own handlers would end the context before the node can stop the robot.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    try:
        for number in numbers:
            signal.signal(number, ask_to_end)
        node = make()
        try:
            executor = SingleThreadedExecutor()
            executor.add_node(node)
            gc.freeze()  # or a full garbage collection could stall it for a tenth of a second
            sys.setswitchinterval(_SWITCH_SECONDS)
            while not is_asked and rclpy.ok():
                executor.spin_once(timeout_sec=0.1)  # signals are only seen between waits
        finally:
            node.destroy_node()
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"zoplan_ros: {error}", file=sys.stderr)
        return 2
    finally:
        for number in numbers:  # Python drops its handlers as it exits
            signal.signal(number, signal.SIG_IGN)
        rclpy.try_shutdown()
    return 0
