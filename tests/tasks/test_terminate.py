import mujoco
import numpy as np
import pytest
import torch

import zoplan
from zoplan.fusion.fuser import Fuser
from zoplan.physics.engine import Engine
from zoplan.tasks.terms import cost_terms, fused_terms, task_rewards

CART = """<mujoco><option timestep=".01" gravity="0 0 0"/><worldbody><body>
    <joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody>
    <actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""


def cart_task(**arguments):
    """Each step earns 1, until the cart has passed 0.5."""
    return zoplan.Task(
        mujoco.MjModel.from_xml_string(CART),
        lambda traj, params: {"alive": -torch.ones_like(traj.qpos[..., 0])},
        **{"terminate": lambda traj, params: traj.qpos[..., 0] > 0.5} | arguments,
    )


def steps_until_the_end(force, most):
    """Semi-implicit Euler puts the cart at force dt^2 k (k + 1) / 2 after k steps."""
    k = np.arange(1, most + 1)
    return min(most, 1 + int((force * 1e-4 * k * (k + 1) / 2 <= 0.5).sum()))


def test_nothing_counts_after_the_step_that_ends_a_rollout():
    task = cart_task(
        reward=lambda traj, params: torch.ones(traj.shape),
        terminal=lambda state, params: torch.full((len(state),), 7.0),
        # The cart passes this stretch, and must not count again beyond it.
        terminate=lambda traj, params: (traj.qpos[..., 0] > 0.5) & (traj.qpos[..., 0] < 0.6),
    )
    forces = torch.linspace(0, 0.97, 64)
    traj = zoplan.Simulator(task.model).rollout(
        zoplan.State(), forces.view(-1, 1, 1).repeat(1, 200, 1)
    )
    expected = [steps_until_the_end(force, 200) for force in forces.tolist()]
    has_ended = (traj.qpos[:, -1, 0] > 0.5).tolist()
    with torch.no_grad():
        for terms in (cost_terms(task, traj), fused_terms(task, traj, Fuser())[0]):
            assert (-terms["alive"].total).tolist() == expected
            assert terms["terminal"].total.tolist() == [0.0 if each else 7.0 for each in has_ended]
    assert task_rewards(task, traj).sum(dim=1).tolist() == expected


def test_an_objective_stops_simulating_the_episodes_that_have_ended(monkeypatch):
    policy = zoplan.Policy(observe=["qvel"], normalise=False)
    objective = zoplan.Objective(cart_task(), policy, 5.0, backend="mujoco")
    forces = [0.9, 0.01, 0.3, 0.7]
    points = torch.tensor([[0.0, force] for force in forces])
    expected = [steps_until_the_end(force, 500) for force in forces]
    assert (-objective(points)).tolist() == expected and objective.steps_taken == sum(expected)
    simulated, rollout = [], Engine.rollout

    def counting(engine, request, dtype):
        simulated.append(request.controls.samples * request.controls.steps)
        return rollout(engine, request, dtype)

    monkeypatch.setattr(Engine, "rollout", counting)
    objective(points)
    assert sum(expected) <= sum(simulated) < 1.3 * sum(expected)


def test_the_default_samples_are_narrower_where_a_rollout_can_end():
    ending, endless = (zoplan.Planner(cart_task(**given)) for given in ({}, {"terminate": None}))
    assert max(ending.settings.noise) <= 0.5 < max(endless.settings.noise)


def test_a_mask_of_another_shape_is_refused():
    task = cart_task(terminate=lambda traj, params: traj.qpos > 0.5)
    with pytest.raises(ValueError, match=r"terminate must give .* \[4, 10\], not \[4, 10, 1\]"):
        zoplan.Planner(task, samples=4, horizon=0.1, timestep=0.01, ilqg=0).plan(zoplan.State())
