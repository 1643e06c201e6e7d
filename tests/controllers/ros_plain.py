"""Starts the nodes by the shell commands that it is given, and waits until they control a robot."""

import os
import shlex
import signal
import subprocess
import sys
import time

import rclpy
from diagnostic_msgs.msg import DiagnosticArray

path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
nodes = [subprocess.Popen(["env", f"PATH={path}", *shlex.split(line)]) for line in sys.argv[1:]]
rclpy.init()
user, said, deadline = rclpy.create_node("user"), [], time.monotonic() + 150
user.create_subscription(DiagnosticArray, "/diagnostics", said.append, 10)
while not any(array.status[0].message.startswith("ok") for array in said):
    assert time.monotonic() < deadline and all(node.poll() is None for node in nodes), said[-1:]
    rclpy.spin_once(user, timeout_sec=0.1)
for node in reversed(nodes):
    node.send_signal(signal.SIGTERM)
    assert node.wait(30) == 0
