import os
import sys
import threading
import time

import pytest

import zoplan
from tests.realtime.rig import Rig, cost, planner_for, rail, until
from zoplan.physics.compiled.backend import CompiledBackend
from zoplan.realtime.background import worker_process


@pytest.mark.parametrize("fails_at_first", [False, True])
def test_no_tick_has_to_compile(fails_at_first, monkeypatch):
    def picky(traj, params):
        if fails_at_first and traj.time[0, 0] < 1:
            raise RuntimeError("no goal yet")
        return {"miss": traj.joint("x").qpos[..., 0] ** 2}

    task = zoplan.Task(rail(), picky, control_dt=0.02)
    planner = zoplan.Planner(task, samples=16, horizon=0.6, threads=1, kp=50.0, kd=10.0)
    with zoplan.Controller(planner, rate_limit=1e5, bounds=(-5, 5), feedback=(1, 1)) as controller:
        found, find = [], CompiledBackend._find_kernel
        monkeypatch.setattr(CompiledBackend, "_find_kernel", lambda *a: found.append(a) or find(*a))
        rig = Rig(controller, rail())
        rig.data.time = 2.0
        assert rig.run(0.1)[-1].status == "ok" and not found


def slow_to_compile(traj, params):
    """In the planner's process. It also reports the limits that the rollouts were given."""
    if traj.time[0, 0] > 1:
        find = CompiledBackend._find_kernel
        CompiledBackend._find_kernel = lambda *a: time.sleep(1.2) or find(*a)
        traj.body(1).pos  # noqa: B018
    return cost(traj, params) | {"most": traj.ctrl.abs().max().expand(traj.shape[0])}


def test_a_process_knows_the_limits_and_may_compile_for_long(monkeypatch):
    task = zoplan.Task(rail(), slow_to_compile, planner_for().task.params, control_dt=0.02)
    planner = zoplan.Planner(task, samples=64, horizon=0.6, threads=1)
    with zoplan.Controller(planner, process=True, bounds=(-2, 2)) as controller:
        rig, shared = Rig(controller, rail()), controller._shared
        for plans in (1, 2):  # the second records the body, with another kernel
            controller.observe(zoplan.State(time=1 + plans / 50, qpos=rig.data.qpos))
            until(lambda n=plans: controller.report().plans >= n or shared.failure)
            monkeypatch.setattr(worker_process, "HUNG_SECONDS", 1.0)
        assert shared.failure is None and controller.report().terms["most"] == 2


@pytest.mark.skipif(sys.platform != "linux", reason="It sets Linux's policies.")
@pytest.mark.parametrize("policy", ["SCHED_FIFO", "SCHED_OTHER"])
def test_no_helper_inherits_the_priority_of_the_loop(policy, tmp_path):
    planner, found = zoplan.Planner(planner_for().task, horizon=0.6, threads=2), {}

    def loop():
        try:
            os.setpriority(os.PRIO_PROCESS, 0, -10)
            os.sched_setscheduler(0, getattr(os, policy), os.sched_param(policy == "SCHED_FIFO"))
        except PermissionError:
            return
        before = set(threading.enumerate())
        with zoplan.Controller(planner, record=tmp_path / "run.mcap") as controller:
            ids = {thread.native_id: thread.name for thread in set(threading.enumerate()) - before}
            writer = controller._shared.recorder._process.pid
            ids |= dict.fromkeys(map(int, os.listdir(f"/proc/{writer}/task")), "writer")
            for id_, name in ids.items():
                found[name, id_] = os.sched_getscheduler(id_), os.getpriority(os.PRIO_PROCESS, id_)
        found["loop", 0] = os.sched_getscheduler(0), os.getpriority(os.PRIO_PROCESS, 0)

    (thread := threading.Thread(target=loop)).start()
    thread.join()
    if not found:
        pytest.skip("This user may not raise a priority.")
    assert found.pop(("loop", 0)) == (getattr(os, policy), -10)
    assert {"zoplan-planner", "zoplan-log", "zoplan-recorder"} < {name for name, _ in found}
    assert all(kind == os.SCHED_OTHER and nice >= 0 for kind, nice in found.values()), found
