"""Each stage of iLQG against a closed form, or against MuJoCo's own derivatives."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import zoplan
from tests.models import from_xml
from zoplan.physics.model.state import FULL_STATE
from zoplan.planning.auto.widths import tangent_for
from zoplan.planning.ilqg.cost_model import CostModel
from zoplan.planning.ilqg.differences import output_jacobians
from zoplan.planning.ilqg.riccati import backward_pass
from zoplan.planning.ilqg.rollout import Rollout
from zoplan.planning.ilqg.step import Stepper
from zoplan.planning.planner import tick_of
from zoplan.planning.scoring import Choice, Problem, Scorer

DT, STEPS, EFFORT = 0.05, 20, 0.01
WEIGHTS = np.array([1.0, 3.0, 0.1, 0.05])
CARTS = f"""<mujoco><option timestep="{DT}"/><worldbody>
  <body><joint name="a" type="slide" axis="1 0 0" damping=".3"/><geom size=".1" mass="1"/>
    <body pos="0 1 0"><joint name="b" type="slide" axis="1 0 0" stiffness="4"/>
      <geom size=".1" mass=".5"/></body></body></worldbody>
  <actuator><motor joint="a"/><motor joint="b" gear="2"/></actuator></mujoco>"""
SATELLITE = """<mujoco><option timestep=".01"/><worldbody>
  <body pos="0 0 1" euler="20 -30 50"><freejoint/><geom type="box" size=".2 .1 .05"/>
    <body pos=".3 0 0"><joint name="ball" type="ball" damping=".05"/>
      <geom type="capsule" size=".04" fromto="0 0 0 .2 0 .1"/>
      <body pos=".3 0 .1"><joint name="hinge"/><geom size=".06" pos=".1 0 0"/></body></body></body>
  </worldbody><actuator><motor joint="ball" gear="0 1 0" ctrlrange="-1 1"/>
    <general joint="hinge" dyntype="filter" dynprm=".05" ctrlrange="-1 1"/></actuator></mujoco>"""


def quadratic(traj, params):
    weights = torch.tensor(WEIGHTS, dtype=traj.qpos.dtype)
    state = torch.cat([traj.qpos, traj.qvel], dim=-1)
    return {"state": state.square() @ weights, "effort": EFFORT * traj.ctrl.square().sum(-1)}


def transition(model, data):
    size = 2 * model.nv + model.na
    a, b = np.zeros((size, size)), np.zeros((size, model.nu))
    mujoco.mjd_transitionFD(model, data, 1e-6, True, a, b, None, None)
    return a, b


def riccati(model, start):
    """The optimal gains and controls, where each step pays for its control and its next state."""
    a, b = transition(model, mujoco.MjData(model))
    value, gains, controls = np.diag(WEIGHTS), [], []
    for _ in range(STEPS):
        gains.insert(0, -np.linalg.solve(EFFORT * np.eye(2) + b.T @ value @ b, b.T @ value @ a))
        value = np.diag(WEIGHTS) + a.T @ value @ (a + b @ gains[0])
    for gain in gains:
        controls.append(gain @ start)
        start = a @ start + b @ controls[-1]
    return np.array(gains), np.array(controls)


def first_rollout(planner, state):
    """The rollout of the controls that a search starts from, and what scores others like it."""
    tick = tick_of(planner)
    flat = tick.model.engine.packer.pack(state)
    scorer, problem = Scorer(planner.task, planner.settings), Problem(tick.model, flat, None, None)
    scores = scorer.score(problem, tick.new_search(flat).current())
    return Rollout.of(Choice(scores, 0)), lambda traj: scorer.terms(problem, traj)


def carts_planner(backend, **settings):
    task = zoplan.Task(from_xml(CARTS), quadratic, control_dt=DT)
    return zoplan.Planner(task, samples=1, horizon=DT * STEPS, backend=backend, **settings)


START = zoplan.State(qpos=[1.0, -0.5], qvel=[0.3, 0.8])


@pytest.mark.parametrize("backend", ["compiled", "mujoco"])
def test_one_undamped_step_is_the_riccati_solution(backend):
    planner = carts_planner(backend, ilqg=1)
    rollout, terms = first_rollout(planner, START)
    model = tick_of(planner).model
    change, gains = Stepper(tangent_for(model, planner.settings)).step(
        model.engine,
        rollout,
        lambda traj: sum(term.total for term in terms(traj).values()),
        np.array([model.space.low, model.space.high]),
        damping=0.0,
    )
    true_gains, true_controls = riccati(planner.task.model, rollout.states[0])
    np.testing.assert_allclose(gains, true_gains, atol=1e-3 * np.abs(true_gains).max())
    np.testing.assert_allclose(rollout.controls[0] + change[0], true_controls[0], rtol=2e-3)


def test_the_planner_converges_to_the_riccati_controls():
    plan = (planner := carts_planner("compiled", ilqg=40)).plan(START)
    controls = riccati(planner.task.model, np.hstack([START.qpos, START.qvel]))[1]
    np.testing.assert_allclose(plan.ctrl, controls, atol=0.01 * np.abs(controls).max())


@pytest.mark.parametrize("backend", ["compiled", "mujoco"])
def test_the_jacobians_are_mujocos(backend):
    model = from_xml(SATELLITE)
    task = zoplan.Task(model, lambda traj, params: {"x": traj.qpos[..., 0]}, control_dt=0.01)
    planner = zoplan.Planner(task, samples=1, ilqg=1, horizon=0.05, timestep=0.01, backend=backend)
    state = zoplan.State(qvel=np.random.default_rng(0).normal(size=model.nv), act=[0.3])
    rollout, _ = first_rollout(planner, state)
    planning = tick_of(planner).model
    tangent = tangent_for(planning, planner.settings)
    tangent = replace(tangent, state_widths=tangent.state_widths / 5)
    bounds = np.array([planning.space.low, planning.space.high])
    sides = [output_jacobians(planning.engine, rollout, tangent, bounds, s) for s in (1, -1)]
    in_widths = tangent.projections(rollout.states[1:]) @ np.mean(sides, 0)[:, : model.nq + 11]
    widths = np.append(tangent.control_widths, tangent.state_widths)
    for step, found in enumerate(in_widths * tangent.state_widths[:, None] / widths):
        data = mujoco.MjData(model)
        mujoco.mj_setState(model, data, rollout.request.state, FULL_STATE)
        data.qpos, data.qvel, data.act = np.split(rollout.states[step], [model.nq, -1])
        data.ctrl = rollout.controls[step]
        a, b = transition(model, data)
        np.testing.assert_allclose(found, np.hstack([b, a]), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_bounds_give_the_solution_of_the_box_problem(seed):
    random = np.random.default_rng(seed)
    rows, wanted = random.normal(size=(12, 4)), 4 * random.normal(size=12)
    extended = np.column_stack([rows, random.normal(size=12), -wanted])  # for u, x and 1
    costs, dynamics = torch.tensor(extended.T @ extended)[None], torch.zeros(1, 2, 6).double()
    (law,) = backward_pass(dynamics, costs, np.full((1, 4), -0.5), np.full((1, 4), 0.5))
    truth = lsq_linear(rows, wanted, (-0.5, 0.5), "bvls")
    assert truth.active_mask.any()
    np.testing.assert_allclose(law[:, 1], truth.x, atol=1e-4)
    assert np.abs(law[truth.active_mask != 0, 0]).max() < 1e-4


def model_of(cost_model, cost, outputs):
    """The first step's quadratic, where the outputs are the variables themselves."""

    def gradients(points):
        points = torch.tensor(points, requires_grad=True)
        return torch.autograd.grad(cost(points).sum(), points)[0].numpy()

    outputs = np.tile(np.float32(outputs), (2, 1))
    jacobians = np.tile(np.eye(outputs.shape[1], dtype=np.float32), (2, 1, 1))
    return cost_model.quadratics(gradients, outputs, jacobians)[0].numpy()


def test_a_coupling_that_appears_later_is_found():
    def cost(weight):
        return lambda y: y.square().sum(0) + weight * (y[2] - 2 * y[9]).square()

    cost_model, point, row = CostModel(12), np.linspace(-1, 1, 12), np.zeros(12)
    row[[2, 9]] = 1, -2
    found = model_of(cost_model, cost(0), point)
    np.testing.assert_allclose(found[:-1, :-1], 2 * np.eye(12), atol=1e-5)
    found = [model_of(cost_model, cost(3), point) for _ in range(5)][-1]
    hessian = 2 * np.eye(12) + 6 * np.outer(row, row)
    np.testing.assert_allclose(found[:-1], np.column_stack([hessian, hessian @ point]), atol=1e-4)


def test_a_kink_is_rounded_and_a_hilltop_has_no_curvature():
    found = model_of(CostModel(2), lambda y: y[0].abs() - y[1].square(), [0.2, 0.5])
    np.testing.assert_allclose(found[:2], [[1, 0, 0.5], [0, 0, -1]], atol=1e-6)
