"""Plans under a constraint that leaves noise no room near a standstill."""

import math

import pytest
import torch

import zoplan
from tests.models import goal_cost, slider_task
from zoplan import costs


def cart(state, action):
    (speed, turning), heading = action.T, state[:, 2]
    return state + 0.1 * torch.stack([speed * heading.cos(), speed * heading.sin(), turning], 1)


@pytest.mark.parametrize("sampler", ["multiscale", "mppi", "cem"])
def test_a_cart_with_a_turning_radius_stops_at_its_goal_and_sets_off_again(sampler):
    def cost(traj, params):
        speed, turning = traj.ctrl.abs().unbind(-1)
        miss = costs.distance(traj.state[..., :2], params["goal"])
        return {"miss": miss, "radius": costs.Constraint(0.8 * turning - speed)}

    task = zoplan.Task(zoplan.Dynamics(cart, 3, ([-0.6, -2], [0.6, 2]), dt=0.1), cost)
    planner, state = zoplan.Planner(task, sampler, 128, horizon=2.5, threads=1), torch.zeros(1, 3)
    for goal in ([1.5, -1.0], [2.0, -2.5]):
        task.params["goal"] = goal
        for _ in range(60):
            action = planner.act(state[0])
            assert 0.8 * abs(action[1]) <= abs(action[0]) + 1e-5
            state = cart(state, torch.tensor(action).float()[None])
        assert math.dist(state[0, :2].tolist(), goal) < 0.1


def test_a_constraint_that_leaves_room_costs_no_extra_rollouts():
    def cost(traj, params):
        return goal_cost(traj, params) | {"wall": costs.Constraint(traj.qpos[..., 0] - 5)}

    assert zoplan.Planner(slider_task(cost=cost), samples=64).plan(zoplan.State()).samples == 64
