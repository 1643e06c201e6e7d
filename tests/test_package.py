import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run_python(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_global_state():
    run_python(
        "-c",
        """
import logging, os, sys, torch, mujoco
def state():
    return dict(os.environ), torch.get_num_threads(), torch.get_rng_state().tolist(), [*logging.root.handlers]
before = state()
from zoplan import *
load_task("cheetah-run")
assert state() == before and "dm_control" not in sys.modules
""",  # noqa: E501
    )


def test_the_demo_is_short_and_reaches_its_goal():
    demo = ROOT / "demos/own_robot.py"
    assert len(demo.read_text().splitlines()) < 30
    assert float(re.findall(r"([\d.]+) mm", run_python(demo))[-1]) < 20
