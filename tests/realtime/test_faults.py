import dataclasses
import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import zoplan
from tests.realtime.rig import CYCLE, Rig, planner_for, rail, until
from tests.test_package import ROOT
from zoplan.realtime.background import worker_process


@pytest.fixture
def running():
    planner = planner_for()
    with zoplan.Controller(planner) as controller:
        rig = Rig(controller, rail())
        rig.run(0.2)
        yield rig, planner.task.params
        assert rig.run_until("ok")
        rig.run(2)
    assert rig.data.qpos[0] == pytest.approx(1, abs=0.05), "Control must resume."
    assert all(np.abs(command.ctrl).max() <= 20 for command in rig.commands)


def test_a_stale_state(running, caplog):
    rig, _ = running
    commands = rig.run(0.2, observes=False)
    assert [command.status for command in commands].index("stale state") in (19, 20)
    assert commands[-1].ctrl == 0 and rig.controller.report().faults == 1
    until(lambda: "stale state" in caplog.text)


def test_a_cost_that_stalls_blocks_nothing(running):
    (rig, params), gate = running, threading.Event()
    params["hook"] = lambda traj: gate.wait()
    commands = rig.run(0.8, waits=False)
    gate.set()
    first = [command.status for command in commands].index("stale plan")
    assert commands[first].plan_age == pytest.approx(0.3, abs=2 * CYCLE)
    assert abs(rig.data.qvel[0]) < 0.01
    until(lambda: rig.controller.report().plans > 10)


@pytest.mark.parametrize("error", [RuntimeError("no goal"), SystemExit("no goal")])
def test_a_cost_that_raises(running, error, caplog):
    rig, params = running

    def hook(traj):
        raise error

    params["hook"] = hook
    assert "no goal" in rig.run_until("planner error").reason
    until(lambda: "in hook" in caplog.text)
    params["hook"] = None


def test_a_cost_that_is_nan(running):
    rig, params = running
    params["factor"] = math.nan
    assert "not finite" in rig.run_until("planner error").reason
    assert rig.controller.report().failed_samples >= 64
    params["factor"] = 1.0


def test_bad_states_are_counted_and_ignored(running):
    rig, _ = running
    good = rig.state()
    changes = [{"qpos": [math.nan]}, {"qvel": [math.inf]}, {"time": math.nan}, {"time": 0.1}]
    assert not any(rig.controller.observe(dataclasses.replace(good, **c)) for c in changes)
    assert rig.controller.report().rejected_states == 4 and rig.cycle().status == "ok"
    with pytest.raises(ValueError, match="qpos"):
        rig.controller.observe(zoplan.State(qpos=[1, 2]))
    rig.controller.observe(dataclasses.replace(good, time=1e6))  # must not lock the true ones out
    assert np.isfinite(rig.controller.command(math.nan).ctrl).all()


@pytest.mark.parametrize("jump", [-1000, 1.8e9])
def test_a_clock_that_jumps(running, jump):
    rig, _ = running
    rig.data.time += jump
    assert rig.cycle(observes=False).status == "stale state"
    assert rig.controller.report().clock_jumps == (jump < 0)


@pytest.mark.parametrize(
    ("safe", "speed"), [("hold", 0), ("damp", -9.81 / 20), ("zero", 0.5 - 9.81)]
)
def test_the_safe_commands_against_gravity(safe, speed):
    model = rail(axis="0 0 1")
    controller = zoplan.Controller(planner_for(model), safe=safe)
    controller.close()
    rig = Rig(controller, model)
    rig.data.qpos, rig.data.qvel = 0.3, 0.5
    controller.observe(rig.state())
    assert rig.run(1, waits=False)[-1].status == "closed"
    assert rig.data.qvel[0] == pytest.approx(speed, abs=0.01)
    assert (abs(rig.data.qpos[0] - 0.3) < 0.001) == (safe == "hold")


def test_a_position_servo_is_held_where_it_is():
    model = rail('<position joint="x" kp="100" kv="20" ctrlrange="-2 2"/>')
    with zoplan.Controller(planner_for(model), safe="hold") as controller:
        controller.observe(zoplan.State(time=0.0, qpos=[0.7]))
        assert controller.command(5.0).ctrl == pytest.approx([0.7])


def test_a_planner_that_dies_or_hangs_is_started_again(monkeypatch):
    monkeypatch.setattr(worker_process, "HUNG_SECONDS", 3.0)
    before = set(threading.enumerate())
    with zoplan.Controller(planner_for(), process=True) as controller:
        rig, worker = Rig(controller, rail()), controller._planning._worker
        for number, reason in ((signal.SIGKILL, "ended with -9"), (signal.SIGSTOP, "no answer")):
            rig.run_until("ok")
            worker._process.send_signal(number)
            assert reason in rig.run_until("planner dead").reason
    assert worker._process.poll() is not None and set(threading.enumerate()) <= before


def test_closing_ends_every_thread():
    before = set(threading.enumerate())
    with zoplan.Controller(zoplan.Planner(planner_for().task, threads=2)) as controller:
        Rig(controller, rail()).run(0.1)
    assert set(threading.enumerate()) <= before


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_planner_outlives_its_program(number):
    program = """
import time, zoplan
from tests.realtime.rig import planner_for
controller = zoplan.Controller(planner_for(), process=True)
print(controller._planning._worker._process.pid, flush=True)
time.sleep(100)"""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + program
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **streams) as parent:
        child = Path(f"/proc/{int(parent.stdout.readline())}/cmdline")
        assert child.read_bytes()
        os.kill(parent.pid, number)

    def is_gone():
        try:
            return not child.read_bytes()
        except OSError:
            return True

    until(is_gone, 20)
