import contextlib
import math
import os
import re
import signal

import pytest

import zoplan
from controllers.hardware_loop import SimulatedRobot, control
from tests.realtime.rig import planner_for, wheel
from tests.robots.urdfs import saved
from tests.test_package import run_python


def test_the_loop_runs_on_the_wall_clock(tmp_path):
    text = "from tests.realtime.rig import planner_for\ntask = planner_for().task\n"
    task = saved(tmp_path, text, "task.py")
    report = run_python("-m", "controllers.hardware_loop", task, "--seconds", "1", "--rate", "200")
    assert int(re.search(r" plans=(\d+)", report)[1]) > 0 and "rejected_states=0" in report


class Interrupting(SimulatedRobot):
    """Once it is pushed hard, it interrupts every cycle, also those of the stop."""

    def __init__(self, model, end):
        super().__init__(model, delay=0.005)
        self.end, self.sent = end, [0.0]

    def read(self):
        if max(self.sent) > 3:
            if self.end == "error":
                raise OSError("The cable is out.")
            os.kill(os.getpid(), getattr(signal, self.end))
        return super().read()

    def write(self, ctrl):
        super().write(ctrl)
        self.sent.append(ctrl[0])


@pytest.mark.parametrize("end", ["SIGINT", "SIGTERM", "SIGHUP", "error"])
def test_however_the_loop_ends_it_leaves_no_torque(end):
    planner, handler = planner_for(wheel()), signal.getsignal(signal.SIGTERM)
    planner.task.params["goal"] = 30.0
    before = signal.signal(getattr(signal, end, signal.SIGHUP), signal.SIG_DFL)  # not ignored
    try:
        with zoplan.Controller(planner, rate_limit=100.0, delay=0.005) as controller:
            robot = Interrupting(wheel(), end)
            with pytest.raises(OSError) if end == "error" else contextlib.nullcontext():
                control(controller, robot, math.inf, 200.0)
    finally:
        signal.signal(getattr(signal, end, signal.SIGHUP), before)
    assert max(robot.sent) > 3 and robot.sent[-1] == 0
    assert end == "error" or abs(robot.data.qvel[0]) < 0.01
    assert signal.getsignal(signal.SIGTERM) == handler
