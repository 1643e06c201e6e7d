"""Copies of plans, NumPy in costs, and names in any letter case."""

import copy
import json
import pickle

import numpy as np
import pytest
import torch

import zoplan
from tests.models import goal_cost, slider_task
from zoplan.app.cli import main
from zoplan.app.running.config import read_setup
from zoplan.app.running.plants import MujocoPlant
from zoplan.realtime.options import choose_options

SETTINGS = {"sampler": "cem", "noise": 0.5, "backend": "mujoco", "threads": 1, "samples": 16}


def plan_of(task, **settings):
    return zoplan.Planner(task, **SETTINGS | settings).plan(zoplan.State())


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("settings", [{}, {"kp": 20.0, "kd": 2.0}, {"backend": "auto"}])
def test_a_copy_of_a_plan_is_the_same_and_as_unchangeable(copied, settings):
    function = zoplan.Dynamics(lambda x, u: x + 0.1 * u, 1, ([-1.0], [1.0]), 0.1)
    task = zoplan.Task(function, lambda traj, params: {"miss": (traj.state[..., 0] - 1) ** 2})
    plan = plan_of(task if "backend" in settings else slider_task(), horizon=0.5, **settings)
    other = copied(plan)
    assert other.terms == plan.terms == copied(plan.terms) and other.cost == plan.cost
    assert other.action(0.3) == plan.action(0.3) and np.array_equal(other.qpos, plan.qpos)
    assert other.action(0.1, zoplan.State()) == plan.action(0.1, zoplan.State())
    assert not copied(other).qpos.flags.writeable
    with pytest.raises(TypeError):
        other.terms["miss"] = 0


def task_in(convert, reward=False):
    def cost(traj, params):
        terms = {name: convert(term) for name, term in goal_cost(traj, params).items()}
        limit = zoplan.costs.Constraint(convert(traj.qvel[..., 0] - 0.5))
        return terms | {"limit": limit, "left": convert(traj.qpos[:, -1, 0] < 0)}

    return slider_task(
        cost=cost,
        terminal=lambda state, params: convert(state[:, :1].abs()),
        reward=(lambda traj, params: convert(traj.qpos[..., 0])) if reward else None,
    )


def reversed_view(tensor):
    return np.array(tensor.numpy()[::-1], float)[::-1]


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, reversed_view])
def test_terms_constraints_and_terminal_values_may_be_arrays(convert):
    found, wanted = (plan_of(task_in(each)) for each in (convert, lambda x: x))
    assert found.terms == pytest.approx(wanted.terms, rel=1e-5)


@pytest.mark.parametrize("reward", [False, True])
def test_a_run_is_judged_by_arrays(reward):
    plants = [MujocoPlant(task_in(each, reward), 1) for each in (reversed_view, lambda x: x)]
    for plant in plants:
        plant.step(np.ones(1))
    assert plants[0].episode_return() == pytest.approx(plants[1].episode_return())


def test_settings_may_be_in_any_case():
    task = slider_task()
    task.settings["for_sampler"] = {"CEM": {"Knots": 6, "options": {"Cem": {"momentum": 0.1}}}}
    names = {"curve": "Cubic", "risk": "CVaR", "contacts": "Drop", "warm_start": "Refit"}
    names |= {"sampler": "CEM", "backend": "MuJoCo", "device": "CPU"}
    others = {"vary": {"Mass.mass": 0.1}, "options": {"CEM": {"Momentum": 0.3}}}
    settings = zoplan.Planner(task, **names, **others).settings
    assert all(getattr(settings, name) == value.lower() for name, value in names.items())
    assert settings.knots == 6 and settings.new_sampler().momentum == 0.3
    assert settings.vary == {"mass.mass": 0.1}


def test_so_may_the_names_beyond_the_planner():
    task = slider_task()
    assert zoplan.Simulator(task.model, "MuJoCo", vary={"Mass": 0.1}).backend == "mujoco"
    assert zoplan.Movement(curve="ProMP") == zoplan.Movement(curve="promp")
    assert zoplan.Policy(activation="ReLU").activation == "relu"
    assert zoplan.samplers.ES(shaping="Rank").shaping == "rank"
    assert zoplan.minimize(lambda x: x.sum(1), [0.0], 1, "GNN-xNES", budget=1).nfev == 1
    assert zoplan.Objective(task, duration=0.1, risk="CVaR", backend="MuJoCo").backend == "mujoco"
    assert choose_options(zoplan.Planner(task, **SETTINGS), {"safe": "Hold"}).safe == "hold"
    assert zoplan.load_task("Pendulum-Swingup").model.nq == 1


def test_and_those_in_files_and_flags(tmp_path, capsys):
    (file := tmp_path / "a.toml").write_text('Samples = "AUTO"\n[Options.MPPI]\nLam = 0.2')
    assert read_setup(file).settings == {"samples": "auto", "options": {"mppi": {"lam": 0.2}}}
    flags = ["--sampler", "MPPI", "--backend", "MuJoCo", "--samples", "8"]
    flags += ["--horizon", "0.1", "--steps", "1", "--json"]
    assert main(["run", "Pendulum-Swingup", "--config", str(file), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["task"] == "pendulum-swingup"


def test_an_unknown_name_is_quoted_as_written():
    with pytest.raises(ValueError, match=r"'CMAES'\. Did you mean 'cma-es'"):
        zoplan.Planner(slider_task(), "CMAES")
