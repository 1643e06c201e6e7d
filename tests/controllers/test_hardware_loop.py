import re

from tests.robots.urdfs import saved
from tests.test_package import run_python


def test_the_loop_runs_on_the_wall_clock(tmp_path):
    text = "from tests.realtime.rig import planner_for\ntask = planner_for().task\n"
    task = saved(tmp_path, text, "task.py")
    report = run_python("-m", "controllers.hardware_loop", task, "--seconds", "1", "--rate", "200")
    assert int(re.search(r" plans=(\d+)", report)[1]) > 0 and "rejected_states=0" in report
