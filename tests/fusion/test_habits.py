"""A cost may do whatever it could do to ordinary tensors."""

import copy
import itertools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.fusion.batches import N, T, batch, compare, task_of
from zoplan import costs
from zoplan.fusion.fuser import Fuser
from zoplan.tasks.terms import cost_terms, fused_terms

pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__")
NETWORK = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.ReLU(True), torch.nn.Linear(8, 1))


def numpy_calls(q):
    return np.linalg.norm(q.numpy(), axis=-1) + np.asarray(np.sin(q[..., 0] * 2))


def a_network(q):
    return NETWORK(q * 2)[..., 0]


def a_branch_on_values(q):
    return q[..., 0] * q[0, 0, 0].item() if (q * 2).sum() > 0 else q[..., 1] * float(q.max())


def a_change_through_a_view(q):
    doubled = q * 2
    before, column = doubled[..., 0] + 1, doubled[..., 0]
    column *= 3
    doubled[:, 2:] += 1
    return before * doubled.sum(-1) + column


def a_change_to_the_trajectories(q):
    before = q[..., 0] * 2
    q.numpy()[..., 0] = 5
    return before + q[..., 0]


def a_change_through_a_second_name(q):
    first = second = q[..., 0] * 2
    third = first.float()
    first += 1
    return second * third


def a_reused_buffer(q):
    goal, array, total = torch.zeros(3), np.zeros(3, np.float32), 0
    for k in range(3):
        goal[k] = array[k] = k + 1
        total = total + ((q - goal) * array).sum(-1)
    return total


def an_accumulator(q):
    total = torch.zeros(N, T)
    total += q[..., 0] * 2
    total[q[..., 1] > 0] = 1
    return torch.add(q[..., 2], total, out=total)


def a_relu_in_place(q):
    before = q.sum(-1)
    torch.nn.functional.relu(q, inplace=True)
    return before * q.sum(-1)


def a_reshaped_copy(q):
    doubled = q * 2
    flat = doubled.reshape(N, -1)
    doubled.zero_()
    return flat[:, :T] + doubled[..., 0]


def a_change_of_shape(q):
    x = q[..., 0] * 2
    x.unsqueeze_(-1)
    return x.sum(-1) * x.ndim * len(x.shape)


def indices(q):
    when = q[..., 0].max(dim=1).indices
    return q[torch.arange(len(q)), when, 1] + q[..., 2].gather(1, when[:, None])[:, 0]


def other_samples(q):
    return (q - q.mean(0))[..., 0] + q[0, :, 1] + q[..., 2].T.cumsum(1).T + q[:, :1, 0].flip(0)


def copies(q):
    x = q[..., 0] * 2
    with warnings.catch_warnings(action="ignore"):
        made = (
            torch.tensor(x)
            + torch.as_tensor(x, dtype=torch.float64).float()
            + torch.tensor(x.tolist())
        )
    assert "tensor(" in repr(x) and isinstance(x, torch.Tensor) and x.size(-1) == T and {x: 1}[x]
    return made + copy.deepcopy(x + 1) + pickle.loads(pickle.dumps(x + 2))


def a_loop_over_time(q):
    total = 0
    for _, step in itertools.product(range(8), q.transpose(0, 1)):
        total = 0.9 * total + step[:, 0]
    return total


def other_threads(q):
    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(lambda k: q[..., k] * k, range(3)))


def a_gradient(q):
    with torch.inference_mode(False), torch.enable_grad():
        x = q.clone().requires_grad_()
        return torch.autograd.grad(x.sin().sum(), x)[0].sum(-1)


def a_mapped_function(q):
    return torch.vmap(lambda one: (one * one).sum(-1))(q * 2)


HABITS = [
    *(numpy_calls, a_network, a_branch_on_values, a_change_through_a_view, a_reused_buffer),
    *(
        a_change_to_the_trajectories,
        a_change_through_a_second_name,
        an_accumulator,
        a_relu_in_place,
    ),
    *(a_reshaped_copy, a_change_of_shape, indices, other_samples, copies, a_loop_over_time),
    *(other_threads, a_gradient, a_mapped_function),
]


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_works_and_leaves_the_other_terms_fused(habit):
    def cost(traj, params):
        return {"speed": traj.qvel.square().sum(-1), "habit": habit(traj.qpos)}

    assert compare(task_of(cost)) <= 1


def test_a_terminal_network_and_constraints_leave_the_other_terms_fused():
    def cost(traj, params):
        gap = costs.clearance(traj, "lower", "ball")
        return {"far": gap * traj.qpos[..., 0], "fast": costs.Constraint(traj.qvel[..., 0] - 1)}

    task = task_of(cost, terminal=lambda state, params: NETWORK(state[:, 2:5]))
    assert compare(task) == 1


def test_tensors_and_trajectories_may_be_kept():
    kept = []

    def cost(traj, params):
        miss = (traj.qpos - params["goal"]).norm(dim=-1)
        kept.append((miss, traj))
        return {"miss": miss, "change": miss - kept[0][0]}

    task, fuser = task_of(cost, params={"goal": torch.ones(3)}), Fuser()
    with torch.inference_mode():
        found = [fused_terms(task, batch(seed), fuser)[0] for seed in range(3)]
    task.params["goal"] += 1
    misses = [(batch(seed).qpos - 1).norm(dim=-1) for seed in range(3)]
    torch.testing.assert_close([miss * 1 for miss, _ in kept], misses)
    torch.testing.assert_close(
        found[2]["change"].total, (misses[2] - misses[0]).sum(1), rtol=0, atol=1e-4
    )
    assert torch.equal(kept[2][1].qvel + kept[2][1].ctrl, batch(2).qvel + batch(2).ctrl)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda q: q[..., 3],
        lambda q: q + torch.ones(2),
        lambda q: q.sum(dim=5),
        lambda q: q.unbind(7),
        lambda q: q.split([1, 1], -1),
        lambda q: q.size(4),
        lambda q: q @ torch.ones(3, dtype=torch.float64),
        lambda q: (q > 0).add_(0.5),
        lambda q: q.clamp(),
        lambda q: q + "1",
        lambda q: bool(q > 0),
        lambda q: q.norn(),
        lambda q: q * 2,
    ],
)
def test_a_mistake_has_its_usual_message(mistake):
    task, fuser = task_of(lambda traj, params: {"term": mistake(traj.qpos)}), Fuser()
    with torch.inference_mode(), pytest.raises(Exception) as expected:
        cost_terms(task, batch())
    for _ in range(2):
        with torch.inference_mode(), pytest.raises(expected.type) as found:
            fused_terms(task, batch(), fuser)
        assert str(found.value) == str(expected.value)


def test_a_cost_that_refuses_deferred_tensors_gets_ordinary_ones():
    def cost(traj, params):
        assert type(traj.qpos) is torch.Tensor
        return {"place": traj.qpos[..., 0]}

    assert compare(task_of(cost)) == 1


def test_a_term_that_is_switched_off_may_be_nan():
    def cost(traj, params):
        return {"off": traj.qpos[..., 0] * math.nan, "root": (traj.qpos[:, 0, 0] + 1).sqrt()}

    assert compare(task_of(cost, weights={"off": 0.0, "root": -2.0})) == 0
