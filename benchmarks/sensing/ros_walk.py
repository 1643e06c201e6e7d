"""The Go2 walks on its IMU and encoders through both ROS 2 nodes, on the wall clock.

The simulated robot is wrong and late. Its `odom` is the truth, which only this program reads.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tyro

from tests.isolation import run_isolated

_PACKAGE = Path(__file__).parents[2] / "controllers/zoplan_ros"
_SPEED = 0.5
_PATIENCE = 200.0  # seconds for the nodes to compile


def _start(node: str, *values: str) -> subprocess.Popen[bytes]:
    flags = [
        word for value in ("task:=envs/go2", "estimate:=true", *values) for word in ("-p", value)
    ]
    return subprocess.Popen([sys.executable, "-m", f"zoplan_ros.{node}", "--ros-args", *flags])


def _walk(seconds: float, rate: float, threads: int) -> None:
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import Twist
    from nav_msgs.msg import Odometry
    from rclpy.qos import qos_profile_sensor_data

    nodes = [
        _start("controller", f"rate:={rate}", "delay:=0.004", f"threads:={threads}"),
        _start("simulated_robot", f"rate:={rate}", "delay:=0.008", "mismatch:=0.15"),
    ]
    rclpy.init()
    node = rclpy.create_node("user")
    seen: dict[str, Any] = {}
    for topic, kind in (("odom", Odometry), ("/diagnostics", DiagnosticArray)):
        qos = qos_profile_sensor_data
        node.create_subscription(kind, topic, lambda m, topic=topic: seen.update({topic: m}), qos)
    velocities = node.create_publisher(Twist, "cmd_vel", 1)

    def listen() -> None:
        """Read only now and then, since this program shares the cores with the nodes."""
        time.sleep(0.1)
        for _ in range(6):
            rclpy.spin_once(node, timeout_sec=0)

    deadline = time.monotonic() + _PATIENCE
    while len(seen) < 2 or not seen["/diagnostics"].status[0].message.startswith("ok"):
        if time.monotonic() > deadline:
            raise TimeoutError(f"The controller has not begun to follow a plan: {seen}")
        listen()
    forwards = Twist()
    forwards.linear.x = _SPEED
    truths = []
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        velocities.publish(forwards)
        listen()
        truths.append((seen["odom"].pose.pose.position.z, seen["odom"].twist.twist.linear.x))
    report = {each.key: each.value for each in seen["/diagnostics"].status[0].values}
    heights, speeds = np.transpose(truths)
    print(f"{speeds.mean():.2f} m/s for {seconds:g} s, with the trunk above {heights.min():.2f} m")
    print(
        {
            name: report[name]
            for name in ("plans", "overruns", "faults", "latency", "rejected_readings")
        }
    )
    for process in nodes:
        process.send_signal(signal.SIGTERM)
        process.wait()


def main(
    seconds: float = 60.0, rate: float = 250.0, threads: int = 1, inside: bool = False
) -> None:
    """Walk at 0.5 m/s, in a network namespace that has only loopback. `inside` is for that run."""
    if inside:
        _walk(seconds, rate, threads)
        return
    flags = ["--seconds", seconds, "--rate", rate, "--threads", threads, "--inside"]
    with TemporaryDirectory() as folder:
        run_isolated(
            *("-m", "benchmarks.sensing.ros_walk", *flags),
            folder=Path(folder),
            seconds=seconds + 2 * _PATIENCE,
            PYTHONPATH=os.fspath(_PACKAGE),
        )


if __name__ == "__main__":
    tyro.cli(main)
