"""Runs a program that starts ROS 2 or Ray with no way out of this machine."""

import contextlib
import functools
import os
import signal
import subprocess
import sys

from tests.test_package import ROOT

_LOOPBACK_UP = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""


@functools.cache
def _python():
    """In a network namespace of its own, where one can be made."""
    for flags in (["--net"], ["--net", "--map-root-user"]):
        command = ["unshare", *flags, sys.executable, "-c", _LOOPBACK_UP]
        try:
            subprocess.run([*command, "-c", ""], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return command
    return [sys.executable]


def run_isolated(*arguments, folder, seconds=240, **variables):
    environment = os.environ | {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_STATIC_PEERS": "",
        "ROS_DOMAIN_ID": str(1 + os.getpid() % 100),
        "ROS_HOME": str(folder),
        "RAY_USAGE_STATS_ENABLED": "0",
        **variables,
    }
    with (folder / "output").open("w+") as output:
        streams = {"stdout": output, "stderr": output}
        command = [*_python(), *map(str, arguments)]
        program = subprocess.Popen(command, cwd=ROOT, env=environment, process_group=0, **streams)
        try:
            program.wait(seconds)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(program.pid, signal.SIGKILL)
            output.seek(0)
            print(text := output.read())
    assert program.returncode == 0
    return text
