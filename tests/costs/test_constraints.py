import math

import mujoco
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zoplan
from tests.models import drive, goal_cost, slider_task
from zoplan.costs import Constraint
from zoplan.costs.constraints import behind_feasible

COSTS = st.one_of(st.floats(-(2.0**60), 2.0**60, width=32), st.just(math.inf))


@given(st.lists(st.tuples(COSTS, st.sampled_from([0.0, 0.0, 1e-30, 2.0])), min_size=1, max_size=20))
def test_samples_rank_by_failure_then_violation_then_cost(samples):
    ranked = behind_feasible(*torch.tensor(samples).T).tolist()
    keys = [(True, 0, 0) if c == math.inf else (False, excess, c) for c, excess in samples]
    for key, rank in zip(keys, ranked, strict=True):
        assert all(rank < later for other, later in zip(keys, ranked, strict=True) if key < other)


def walled(traj, params):
    return {**goal_cost(traj, params), "wall": Constraint(1e-9 * (traj.qpos[..., 0] - 0.5))}


@pytest.mark.parametrize("sampler", ["cem", "mppi"])
def test_no_gain_in_cost_buys_a_violation(sampler):
    planner = zoplan.Planner(slider_task(cost=walled), sampler)
    data, places = mujoco.MjData(planner.task.model), []
    for _ in range(120):
        places.append(drive(planner, 1, data)[0].qpos[0])
    assert 0.4 < max(places) < 0.5 + 1e-5 and planner.plan(data).feasible


def test_a_plan_that_must_violate_says_so_and_heads_back():
    plan = zoplan.Planner(slider_task(cost=walled)).plan(zoplan.State(qpos=[0.9]))
    assert not plan.feasible and not plan.all_failed and plan.qpos[-1, 0] < 0.5
    assert plan.cost == pytest.approx(plan.terms["distance"] + plan.terms["speed"])
