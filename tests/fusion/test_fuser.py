"""When a kernel is made and used, and that it never goes stale."""

import numpy as np
import pytest
import torch

import zoplan
from tests.fusion.batches import T, batch, compare, task_of
from tests.models import drive, slider_task
from tests.tasks.test_costs_are_pure import ENVS, load
from zoplan.fusion import fuser as fusing
from zoplan.fusion.compiling import kernel, scalars
from zoplan.fusion.fuser import Fuser
from zoplan.planning.planner import setup_of
from zoplan.planning.tick import Tick, TickInput
from zoplan.tasks.suite import TASK_NAMES
from zoplan.tasks.terms import fused_terms

# These pick entries by value, or measure a clearance, for so many terms.
IN_TORCH = {"envs/beer_pong": 1, "envs/table_tennis": 1, "envs/panda": 2, "envs/go2_rough": 1}


@pytest.fixture
def compiled(monkeypatch):
    """The kernels that are made, in a process that has none yet."""
    made = []

    class Counted(kernel.CostKernel):
        def __init__(self, totals):
            super().__init__(totals)
            made.append(self)

    monkeypatch.setattr(kernel, "CostKernel", Counted)
    monkeypatch.setattr(kernel, "_KERNELS", type(kernel._KERNELS)())
    return made


@pytest.mark.parametrize("name", [*TASK_NAMES, *ENVS])
def test_the_projects_costs(name):
    task = load(name)
    in_torch = compare(task, lambda seed: batch(seed, model=task.model))
    assert in_torch <= IN_TORCH.get(name, 0)


def test_numbers_tensors_weights_and_the_batch_size_are_inputs(compiled):
    gain = [1.0]

    def cost(traj, params):
        return {
            "miss": gain[0] * (traj.qpos - params["goal"]).norm(dim=-1).clamp(max=params["far"])
        }

    task, fuser = task_of(cost, params={"goal": torch.zeros(3), "far": 2.0}), Fuser()
    for samples in (50, 50, 64, 99):
        assert compare(task, lambda seed, samples=samples: batch(seed, samples), fuser) == 0
        gain[0] -= 1.0
        task.params["goal"] += 0.5
        task.params["far"] += 0.5
        task.weights["miss"] = gain[0] + 5
    assert compare(task) == 0 and len(compiled) == 1


def test_a_cost_whose_structure_keeps_changing_gets_few_kernels(compiled):
    task = task_of(lambda traj, params: {"then": traj.qpos[:, params["step"], 0]})
    fuser, in_torch = Fuser(), []
    for step in (*range(12), 0):
        task.params["step"] = step
        in_torch.append(compare(task, fuser=fuser))
    assert in_torch == [0] * 8 + [1] * 4 + [0] and len(compiled) == 8


@pytest.mark.parametrize(
    "wrong", [lambda x: abs(x) * 1.001, lambda x: scalars.maximum(abs(x), 0.0)]
)
def test_a_kernel_that_differs_from_torch_is_not_used(compiled, monkeypatch, wrong):
    """The second is only wrong for NaN, which the batch does not have."""
    monkeypatch.setitem(scalars.FUNCTIONS, "abs", wrong)
    assert compare(task_of(lambda traj, params: {"size": traj.qpos[..., 0].abs()})) == 1
    assert len(compiled) == 1


def test_a_kernel_that_would_repeat_its_work_is_not_made(compiled):
    def cost(traj, params):
        pairs = traj.qpos[:, :, None, 0] * torch.ones(8)
        return {"spread": (pairs - pairs.mean(1, keepdim=True)).square().sum(-1)}

    assert compare(task_of(cost), lambda seed: batch(seed, steps=10 * T)) == 1 and not compiled


def test_small_batches_and_autograd_are_left_to_torch(compiled):
    task = task_of(lambda traj, params: {"place": traj.qpos[..., 0]})
    assert compare(task, lambda seed: batch(seed, samples=32, steps=50)) == 1
    assert compare(task, lambda seed: batch(seed, samples=100, steps=5)) == 1
    traj = batch(change=torch.Tensor.requires_grad_)
    assert fused_terms(task, traj, Fuser())[0]["place"].total.requires_grad and not compiled


def test_a_planner_plans_the_same_with_a_kernel(compiled, monkeypatch):
    def first_plan():
        return zoplan.Planner(slider_task(), "ps").plan(zoplan.State())

    found = first_plan()
    assert len(compiled) == 1
    monkeypatch.setattr(fusing, "_FEWEST_SAMPLES", 10**9)
    assert found.terms == pytest.approx(first_plan().terms, 1e-5)


def test_a_seed_gives_the_same_actions_whether_or_not_the_kernel_is_new(compiled):
    first, second = (drive(zoplan.Planner(slider_task()), 5)[1] for _ in range(2))
    assert np.array_equal(first, second) and len(compiled) == 1


def test_nothing_is_compiled_after_a_controllers_warm_up(compiled):
    def cost(traj, params):
        miss = traj.qpos[..., 0] - 1
        return {"miss": miss.abs() if params["goal"] else miss**2}

    task = slider_task(cost=cost)
    tick = Tick(setup_of(zoplan.Planner(task)))
    tick.warm_up()
    assert len(compiled) == 1
    task.params["goal"] = 0
    plan = tick.run(TickInput(tick.model.engine.packer.pack(zoplan.State())))
    assert plan.cost == pytest.approx(((plan.qpos[-tick.model.steps :, 0] - 1) ** 2).sum(), 1e-3)
    assert len(compiled) == 1


@pytest.mark.parametrize("curve", ["linear", "cubic"])
def test_one_kernel_serves_every_phase_of_a_sliding_curve(compiled, curve):
    """On alternate ticks every step lies on a knot. The cost must still compile only once."""
    task = slider_task(cost=lambda traj, params: {"effort": zoplan.costs.effort(traj)})
    knots = 22 if curve == "linear" else 24
    planner = zoplan.Planner(task, curve=curve, knots=knots, horizon=0.4)
    for time in (0.0, 0.01, 0.02):
        planner.plan(zoplan.State(time=time))
    assert len(compiled) == 1


def test_an_objective_is_fused_too(compiled):
    objective = zoplan.Objective(slider_task(), duration=0.6)
    points = torch.randn(50, len(objective.x0), generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(objective(points)[:5], objective(points[:5]), rtol=1e-5, atol=0)
    assert len(compiled) == 1
