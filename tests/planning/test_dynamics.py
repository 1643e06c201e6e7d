import math

import numpy as np
import pytest
import torch

import zoplan
from tests.models import slider_task
from tests.realtime.rig import until


def step(state, action):
    """A unit mass. It works in place, as users' functions may."""
    state[:, 1] += 0.05 * action[:, 0]
    state[:, 0] += 0.05 * state[:, 1]
    action.zero_()
    return state


def cost(traj, params):
    return {"miss": (traj.state[..., 0] - 1).square(), "effort": 1e-3 * traj.ctrl[..., 0].square()}


def mass(function=step, cost=cost, **arguments):
    return zoplan.Task(zoplan.Dynamics(function, 2, (-4, 4), 0.05), cost, **arguments)


def driven(planner, ticks):
    state = torch.zeros(1, 2)
    for _ in range(ticks):
        state = step(state, torch.from_numpy(planner.act(state[0]))[None])
    return state[0].tolist()


@pytest.mark.parametrize("settings", [{}, {"sampler": "cma-es"}, {"vary": {"qpos": 0.01}}])
def test_it_reaches_the_goal(settings):
    planner = zoplan.Planner(mass(), samples=64, **settings)
    assert driven(planner, 60) == pytest.approx([1, 0], abs=0.1) and planner.backend == "torch"


def test_a_plan_has_the_closed_forms_states_and_cost():
    planner = zoplan.Planner(mass(control_dt=0.1), samples=16)
    plan = planner.plan([0.2, -1.0])
    speeds = -1 + 0.05 * np.cumsum(plan.ctrl.repeat(2))
    places = (0.2 + 0.05 * np.cumsum(speeds))[1::2]
    assert plan.qpos[:, 0] == pytest.approx(places, abs=1e-5) and np.abs(plan.ctrl).max() <= 4
    expected = np.square(places - 1).sum() + 1e-3 * np.square(plan.ctrl).sum()
    assert plan.cost == pytest.approx(expected, rel=1e-5)
    assert (plan.time, planner.plan([0, 0]).time) == (0, 0.1)


def test_a_network_in_float64_and_samples_that_blow_up():
    network = torch.nn.Linear(3, 2).double()

    def learnt(state, action):
        return network(torch.cat([state, action], dim=1)).where(action < 0.5, math.nan)

    dynamics = zoplan.Dynamics(learnt, 2, ([-math.inf], [math.inf]), 0.1, dtype=torch.float64)
    plan = zoplan.Planner(zoplan.Task(dynamics, cost), samples=32).plan(np.zeros(2))
    assert 0 < plan.failed < 32 and plan.ctrl.max() < 0.5


@pytest.mark.parametrize("backend", ["torch", "compiled", "mujoco", "warp"])
def test_a_terminal_value_on_any_back_end(backend):
    def terminal(state, params):
        return (state[:, :1] + 0.5 * state[:, 1:] - 1).square()

    make = mass if backend == "torch" else slider_task
    task = make(cost=lambda traj, params: {}, terminal=terminal)
    task.weights["terminal"] = 3.0
    plan = zoplan.Planner(task, samples=16, horizon=0.2, backend=backend).plan(zoplan.State())
    last = [*plan.qpos[-1], *plan.qvel[-1]]
    assert 3 > plan.cost == pytest.approx(3 * (last[0] + 0.5 * last[1] - 1) ** 2, rel=1e-4)


def test_in_a_controller():
    state = torch.zeros(1, 2)
    with zoplan.Controller(zoplan.Planner(mass(), samples=64)) as controller:
        for tick in range(60):
            plans = controller.report().plans
            controller.command(0.05 * tick)
            controller.observe(zoplan.State(time=0.05 * tick, qpos=state[0]))
            until(lambda plans=plans: controller.report().plans > plans)
            state = step(state, torch.from_numpy(controller.command(0.05 * tick).ctrl)[None])
        assert controller.command(100.0).ctrl == 0
    assert state[0].tolist() == pytest.approx([1, 0], abs=0.15)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: zoplan.Dynamics(step, 2, (1, -1), 0.1), "low < high"),
        (lambda: zoplan.Dynamics(step, 2, 3, 0.1), r"\(low, high\)"),
        (lambda: zoplan.Dynamics(step, 10**9, (-1, 1), 0.1), "state_size"),
        (lambda: zoplan.Planner(mass(), backend="compiled"), "auto, torch"),
        (lambda: zoplan.Planner(mass(), timestep=0.01), "not for Dynamics"),
        (lambda: zoplan.Planner(mass(), vary={"mass": 0.1}), "choices: qpos"),
        (lambda: zoplan.Planner(mass()).act([1, 2, 3]), "size 3"),
        (lambda: zoplan.Planner(mass(lambda s, a: a)).act([0, 0]), r"shape \[512, 2\]"),
        (lambda: zoplan.Planner(mass(cost=lambda t, p: t.qvel)).act([0, 0]), "traj.state"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(ValueError, match=message):
        act()
