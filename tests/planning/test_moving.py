"""Goals and mocap bodies that move, wherever a task is used."""

import functools
import math

import numpy as np
import pytest
import torch

import zoplan
from tests.models import from_xml
from tests.realtime.rig import Rig, watch_starts
from zoplan import Timed, costs
from zoplan.app.running.plants import make_plant

SETTINGS = {"sampler": "cem", "samples": 32, "horizon": 0.4, "noise": 0.3, "timestep": 0.005}
RAM = Timed([0, 1], [[-0.3, 0, 0], [0.7, 0, 0]])


def rail(force=20):
    return from_xml(f"""
    <mujoco>
      <option timestep="0.005"/>
      <worldbody>
        <body name="ram" mocap="true" pos="-5 0 0"><geom size=".1"/></body>
        <body name="mark" mocap="true"/>
        <body name="cart">
          <joint name="x" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/>
        </body>
      </worldbody>
      <actuator><motor joint="x" ctrlrange="-{force} {force}"/></actuator>
    </mujoco>""")


def to_mark(traj, params):
    return {"miss": costs.distance(traj.body("cart").pos, traj.body("mark").pos)}


def planner_for(task, **settings):
    return zoplan.Planner(task, threads=1, **SETTINGS | settings)


def rammed():
    """Its motor is too weak to matter."""
    mocap = {"ram": RAM, "mark": lambda t: [t, 0, 0]}
    return zoplan.Task(rail(1e-6), to_mark, control_dt=0.02, mocap=mocap)


def test_a_cost_gets_timed_params_as_values_and_other_callables_as_they_are():
    seen = {}

    def cost(traj, params):
        seen.update(params, time=traj.time[0], x=traj.qpos)
        seen["by function"] = costs.distance(traj.qpos, params["own"])
        seen["end"] = costs.distance(traj.qpos[:, -2:], params["own"], time=traj.time[:, -2:])
        with pytest.raises(ValueError, match="Give the times"):
            costs.distance(traj.qpos[:, -1:], params["own"])
        turn = Timed([2, 3], [[1, 0, 0, 0], [-math.cos(0.5), math.sin(0.5), 0, 0]])
        seen["angle"] = costs.orientation(traj.body("cart").quat, turn)
        return {"miss": costs.distance(traj.qpos, params["goal"])}

    def terminal(state, params):
        seen["last"] = params["goal"]
        return state[:, 0]

    params = {"goal": Timed([0, 10], [[0], [20]]), "speed": Timed(math.cos), "own": math.sin}
    task = zoplan.Task(rail(), cost, params, control_dt=0.02, terminal=terminal)
    planner_for(task, backend="mujoco", samples=8).plan(zoplan.State(time=2.0))
    time, close = seen["time"].float(), torch.testing.assert_close
    assert seen["own"] is math.sin and isinstance(task.params["goal"], Timed)
    close(seen["goal"], 2 * time[:, None])
    close(seen["last"], 2 * time[-1:])
    close(seen["speed"], time.cos())
    close(seen["by function"], (seen["x"][..., 0] - time.sin()).abs())
    close(seen["end"], seen["by function"][:, -2:])
    close(seen["angle"][0], time - 2)
    with pytest.raises(ValueError, match=r"time=traj\.time"):
        costs.distance(seen["x"], math.sin)


def test_the_prediction_the_cost_and_the_plant_agree_on_a_push():
    task = rammed()
    planner, plant = planner_for(task), make_plant("own", task, 0, 20)
    assert plant.data.mocap_pos[0, 0] == -0.3
    plan = planner.plan(zoplan.State())
    task.mocap["ram"] = [-5, 0, 0]  # a plan keeps the motions of its own tick
    assert plan.qpos[-1, 0] > 0.25 and abs(planner.plan(zoplan.State()).qpos[-1, 0]) < 1e-3
    task.mocap["ram"] = RAM
    for _ in range(20):
        plant.step(np.zeros(1))
    assert plant.data.qpos == pytest.approx(plan.qpos[-1], abs=1e-4)
    assert plan.cost == pytest.approx(np.abs(plan.qpos[:, 0] - plan.times).sum(), rel=1e-3)
    assert plant.episode_return() == pytest.approx(-plan.cost, rel=1e-3)


def test_an_objective_carries_the_motions_through_its_events():
    task = rammed()
    expected = planner_for(task).plan(zoplan.State()).cost
    events = [{"time": 0.1}, {"time": 0.2}]
    objective = zoplan.Objective(task, duration=0.4, events=events, backend="mujoco", threads=1)
    assert objective(objective.x0[None]).item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("process", [False, True])
def test_a_controller_follows_motions_that_change(process):
    task = zoplan.Task(rail(), to_mark, control_dt=0.02, mocap={"mark": [0, 0, 0]})
    with zoplan.Controller(planner_for(task), process=process) as controller:
        rig = Rig(controller, rail())
        rig.run(0.1)
        task.mocap["mark"] = lambda t: [0.5 * t, 0, 0]
        rig.run(0.9)
    assert rig.data.qpos[0] == pytest.approx(0.5, abs=0.02)


def test_a_controller_predicts_a_push_during_its_delay():
    planner = planner_for(rammed())
    with zoplan.Controller(planner, delay=0.2) as controller:
        starts = watch_starts(controller)
        Rig(controller, rail()).run(0.02)
    assert starts[0][1] > 0.05


class Drift(torch.nn.Module):
    def forward(self, state, action, time):
        return state + time


class Still(torch.nn.Module):
    def forward(self, state, action, time=0.0):
        return state + time


def supplying(function):
    return functools.wraps(function)(lambda *given: function(*given, 0.0))


@pytest.mark.parametrize(
    ("step", "is_timed"),
    [
        (lambda x, u, now: x + now, True),
        (Drift(), True),
        (torch.no_grad()(lambda x, u, t: x + t), True),
        (Still(), False),
        (lambda x, u, t=0.0: x + t, False),
        (lambda *both: both[0] * (len(both) - 1), False),
        (supplying(lambda x, u, wind: x + wind), False),
    ],
)
def test_dynamics_get_the_time_only_if_they_need_it(step, is_timed):
    model = zoplan.Dynamics(step, 1, ([-1], [1]), dt=0.1)
    task = zoplan.Task(model, lambda traj, _: {"x": traj.state[..., 0]}, control_dt=0.2)
    planner = zoplan.Planner(task, "cem", samples=8, horizon=0.4, noise=0.3, threads=1)
    plan = planner.plan(zoplan.State(time=5.0, qpos=[1.0]))
    expected = 1 + is_timed * np.array([5.0 + 5.1, 5.0 + 5.1 + 5.2 + 5.3])
    assert plan.qpos[:, 0] == pytest.approx(expected) and plan.cost == pytest.approx(sum(expected))


def test_a_task_refuses_a_body_that_is_not_mocap():
    with pytest.raises(ValueError, match="Valid choices: ram, mark"):
        zoplan.Task(rail(), to_mark, mocap={"cart": RAM})
