"""The audit of the kernel along the plans that are really made."""

import time

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from zoplan.physics.compiled.kernel import Kernel
from zoplan.planning.auto import audit

RAIL = """
<mujoco><option timestep=".01"/>
  <worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>
  </worldbody><actuator><motor joint="x" ctrlrange="-5 5"/></actuator>
</mujoco>"""


def planner_on_a_rail(backend="auto"):
    def cost(traj, params):
        return {"goal": (traj.qpos[..., 0] - 12).square()}

    task = zoplan.Task(from_xml(RAIL), cost, control_dt=0.01)
    planner = zoplan.Planner(task, samples=16, horizon=0.1, backend=backend)
    planner.plan(zoplan.State())
    return planner


def spoil_kernels(monkeypatch, is_spoilt):
    """A kernel's final velocity is wrong for the starts whose position `is_spoilt`."""
    run = Kernel.run

    def spoilt(kernel, request, inputs, threads):
        result, qvel = run(kernel, request, inputs, threads)
        return result, qvel + float(is_spoilt(request.state[1]))

    monkeypatch.setattr(Kernel, "run", spoilt)


def plan_at(planner, positions):
    for position in positions:
        planner.plan(zoplan.State(qpos=[position]))


@pytest.fixture
def audits_every_tick(monkeypatch):
    monkeypatch.setattr(audit, "_SHARE", 1e9)


@pytest.mark.parametrize("backend", ["auto", "compiled"])
def test_a_kernel_that_keeps_failing_is_given_up(backend, audits_every_tick, monkeypatch, caplog):
    planner = planner_on_a_rail(backend)
    spoil_kernels(monkeypatch, lambda position: position > 9)
    plan_at(planner, [0] * 10)
    assert planner.backend == "compiled"
    plan_at(planner, [10] * 3)
    assert planner.backend == "mujoco"
    assert caplog.text.count("along the plans that were made") == 1
    planner.task.model.body_mass[1] = 2
    mujoco.mj_setConst(planner.task.model, mujoco.MjData(planner.task.model))
    assert planner.act(zoplan.State(qpos=[10]))[0] > 0
    assert planner.backend == "mujoco"


def test_a_rare_disagreement_is_forgiven(audits_every_tick, monkeypatch):
    planner = planner_on_a_rail()
    spoil_kernels(monkeypatch, lambda position: position > 9)
    plan_at(planner, ([10] + [0] * 7) * 4)
    assert planner.backend == "compiled"


def test_the_audits_keep_to_their_share_of_the_time(monkeypatch):
    """On this clock each audit takes one second, and so does each tick."""
    planner = planner_on_a_rail()
    plan, tick = planner.plan(zoplan.State()), planner._tick
    auditor, clock = audit.Audit(), iter(np.arange(1e4))
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))
    for _ in range(950):
        auditor.after_tick(tick.model.engine, tick._scorer.last_request, plan._nominal, 1.0)
    assert auditor.seconds == 5  # half a percent


def test_the_audited_state_is_on_the_plan():
    plan = planner_on_a_rail().plan(zoplan.State(qvel=[1.0]))
    state = audit._state_at(plan._nominal, plan.times[3])
    assert (state.qpos, state.ctrl) == (pytest.approx(plan.qpos[3]), pytest.approx(plan.ctrl[4]))
