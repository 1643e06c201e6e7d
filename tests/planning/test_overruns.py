"""Ticks that overrun the period are mentioned once, with their cause."""

import logging
import math
import time

import pytest

import zoplan
from tests.models import drive, goal_cost, slider_task
from tests.planning.robots import QUICK
from tests.realtime.rig import Rig
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.physics.engine import Engine
from zoplan.planning.auto.sample_count import calibrate
from zoplan.planning.search import PlanSearch

PERIOD = 0.02


def slowly(function):
    return lambda *given: time.sleep(1.2 * PERIOD) or function(*given)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if "Ticks take" in record.getMessage()]


@pytest.mark.parametrize(
    ("owner", "method", "backend", "cause"),
    [
        (None, "cost", "mujoco", "the cost function"),
        (Engine, "rollout", "mujoco", "the slower MuJoCo back end"),
        (Engine, "rollout", "compiled", "the rollouts. Use fewer samples"),
        (PlanSearch, "ask", "mujoco", "the sampler"),
    ],
)
def test_the_cause_is_named_once(owner, method, backend, cause, monkeypatch, caplog):
    task = slider_task()
    monkeypatch.setattr(owner or task, method, slowly(getattr(owner or task, method)))
    drive(zoplan.Planner(task, **QUICK | {"backend": backend}), 12)
    (said,) = warnings(caplog)
    assert cause in said and "control period is 20 ms" in said


def test_a_slow_tick_now_and_then_is_not(caplog):
    task = slider_task(control_dt=0.1)
    planner = zoplan.Planner(task, **QUICK)
    for tick in range(60):
        is_slow = tick % 10 == 0
        task.cost = lambda *given, s=is_slow: time.sleep(0.11 * s) or goal_cost(*given)
        planner.plan(zoplan.State())
    assert not warnings(caplog)


def test_nor_are_ticks_that_are_being_measured(caplog, monkeypatch):
    monkeypatch.setattr("zoplan.planning.auto.sample_count._MAX_TRIAL_TICKS", 7)
    task = slider_task(cost=slowly(goal_cost))
    run_episode("slider", Setup(QUICK), 8, task=task)
    calibrate(lambda count: zoplan.Planner(task, **QUICK), task.model, PERIOD)
    assert not warnings(caplog)


def test_under_the_controller(caplog):
    task = slider_task(cost=slowly(goal_cost))
    with zoplan.Controller(zoplan.Planner(task, **QUICK)) as controller:
        Rig(controller, task.model).run(0.4)
    (said,) = warnings(caplog)
    assert "the cost function" in said


def test_its_logger_silences_it_and_nothing_else(caplog):
    task = slider_task(cost=slowly(lambda traj, params: {"void": traj.qpos[..., 0] * math.nan}))
    logger = logging.getLogger("zoplan.overruns")
    logger.setLevel("ERROR")
    try:
        drive(zoplan.Planner(task, **QUICK), 8)
        task.cost = slowly(goal_cost)
        with zoplan.Controller(zoplan.Planner(task, **QUICK)) as controller:
            Rig(controller, task.model).run(0.2)
    finally:
        logger.setLevel("NOTSET")
    assert controller.report().overruns > 6
    assert not warnings(caplog) and "samples failed" in caplog.text
