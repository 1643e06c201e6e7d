"""The last commands of a node that ends, when no executor can be relied on any more."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.context import Context
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.signals import SignalHandlerOptions, get_current_signal_handlers_options
from std_msgs.msg import Float64MultiArray

from zoplan_ros.nodes import drain

_STALLED = 0.5  # seconds without a tick, after which a simulated clock counts as stopped
_PATIENCE = 5.0  # with a slow one. `ros2 launch` kills a node 10 s after Ctrl-C
_REPEATS, _REPEAT_SECONDS = 4, 0.01  # for a subscriber that does not ask for a lost final command
_DELIVERY, _DISCOVERY = 1.0, 5.0  # the most seconds to wait for an acknowledgement, and for peers


class StopClock:
    """The node's time while that runs. Where it does not, the steady clock carries it on."""

    def __init__(self, now: float, steady: float) -> None:
        self._time = self._newest = now
        self._began = self._ticked = self._steady = steady

    def read(self, now: float, steady: float) -> float:
        """From the present readings of both clocks. It never goes back."""
        if now > self._newest:
            self._newest, self._ticked = now, steady
        if steady - self._ticked > _STALLED or steady - self._began > _PATIENCE:
            self._time += steady - self._steady
        self._time, self._steady = max(self._time, now), steady
        return self._time


def bring_to_rest(
    node: Node,
    commands: Publisher,
    ask: Callable[[float], tuple[Float64MultiArray, bool]],
    now: Callable[[], float],
    period: float,
) -> None:
    """Take states in and publish what `ask` gives for each time, until it says that is final."""
    clock, is_final, last = StopClock(now(), time.monotonic()), False, None
    while not is_final:
        began = time.monotonic()
        _take_messages(node)
        if (moment := clock.read(now(), began)) != last:
            (message, is_final), last = ask(moment), moment
            commands.publish(message)
        time.sleep(max(0.0, began + period - time.monotonic()))
    for _ in range(_REPEATS):
        commands.publish(message)
        time.sleep(_REPEAT_SECONDS)
    commands.wait_for_all_acked(Duration(seconds=_DELIVERY))


def _take_messages(node: Node) -> None:
    """An executor would call nothing here if the node ends inside a callback."""
    for subscription in list(node.subscriptions):
        with contextlib.suppress(Exception):  # one whose error ends the node may raise again
            drain(subscription)


def stand_in(node: Node, commands: Publisher) -> Callable[..., Any]:
    """What opens a node and a publisher with the same topics, once `node`'s context is shut down.

    rclpy tells of a shutdown only when nothing can be published any more, or be asked of a node.
    It takes a function that says whether a new state has come.
    """
    if get_current_signal_handlers_options() != SignalHandlerOptions.NO:
        node.get_logger().warning(
            "rclpy's signal handlers would delay the robot's stop by seconds. Give rclpy.init"
            " signal_handler_options=SignalHandlerOptions.NO, and call destroy_node at the end."
        )
    inputs = [(s.msg_type, s.topic_name, s.callback, s.qos_profile) for s in node.subscriptions]
    names = f"{node.get_name()}_stopping", commands.topic_name
    return functools.partial(_reconnected, *names, inputs, node.context.get_domain_id())


@contextlib.contextmanager
def _reconnected(
    name: str, topic: str, inputs: list[tuple], domain: int, is_fresh: Callable[[], bool]
) -> Iterator[tuple[Node, Publisher]]:
    context = Context()
    context.init(args=[], initialize_logging=False, domain_id=domain)
    node = Node(name, context=context, enable_rosout=False, start_parameter_services=False)
    try:
        for arguments in inputs:
            node.create_subscription(*arguments)
        commands = node.create_publisher(Float64MultiArray, topic, 1)
        # Without a fresh state, the controller would not brake.
        deadline = time.monotonic() + _DISCOVERY
        while time.monotonic() < deadline:
            _take_messages(node)
            if commands.get_subscription_count() and is_fresh():
                break
            time.sleep(0.002)
        yield node, commands
    finally:
        node.destroy_node()
        context.shutdown()
