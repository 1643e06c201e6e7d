import copy

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import slider_task
from tests.test_package import ROOT
from zoplan.planning.risk import combined, rank_weights
from zoplan.tasks.terms import Term, total_cost


@pytest.mark.parametrize(
    ("risk", "tail", "expected"),
    [("mean", 0.25, 4), ("worst", 0.25, 9), ("cvar", 0.5, 6.5), ("cvar", 0.375, 22 / 3)],
)
def test_risks(risk, tail, expected):
    outcomes = torch.tensor([[1.0, 9, 2, 4], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, torch.nan]])
    excess, failed = torch.zeros(16), torch.arange(16) == 9
    excess[5] = 1e-6
    terms = {"a": Term(outcomes.flatten(), 2.0), "b": Term(outcomes.flatten(), -1.0)}
    terms["wall"] = Term(excess, 1.0, is_constraint=True)
    costs = total_cost(*combined(terms, failed, rank_weights(risk, tail, 4, "cpu"))).tolist()
    assert costs[0] == pytest.approx(expected) and costs[0] < costs[1] < costs[2] == costs[3]


@pytest.mark.parametrize("backend", ["compiled", "mujoco", "warp"])
def test_a_plans_cost_is_the_risk_of_its_controls_on_each_draw(backend):
    drawn = {"vary": {"mass": 0.5, "gain": 0.3, "qvel": 0.2}, "draws": 4, "seed": 3}
    task = slider_task()
    planner = zoplan.Planner(task, None, 8, 0.2, backend, risk="cvar", tail=0.5, **drawn)
    plan, simulator, costs = planner.plan(zoplan.State()), zoplan.Simulator(task.model, **drawn), []
    for draw in range(4):
        data, cost = simulator.draw(draw, zoplan.State()), 0
        for data.ctrl in plan.ctrl:
            mujoco.mj_step(data.model, data)
            cost += (data.qpos[0] - 1) ** 2 + 0.02 * data.qvel[0] ** 2
        costs.append(cost)
    assert np.ptp(costs) > 0.3 and plan.cost == pytest.approx(np.sort(costs)[2:].mean(), rel=1e-5)
    assert sum(plan.terms.values()) == pytest.approx(plan.cost, rel=1e-5)


def test_a_puck_stays_on_a_table_that_is_more_slippery_than_its_model():
    def furthest(**settings):
        task = zoplan.load_task(ROOT / "envs/ledge")
        planner, plant = zoplan.Planner(task, **settings), copy.copy(task.model)
        plant.geom_friction *= 0.55
        data = mujoco.MjData(plant)
        for _ in range(70):
            data.ctrl = planner.act(data)
            mujoco.mj_step(plant, data, 8)
        return data.joint("puck").qpos[0]

    assert 0.9 < furthest() < 1.1 < furthest(samples=512, vary={}, risk="mean")


def test_a_risk_with_nothing_to_vary():
    with pytest.raises(ValueError, match="needs something to vary"):
        zoplan.Planner(slider_task(), risk="worst")
