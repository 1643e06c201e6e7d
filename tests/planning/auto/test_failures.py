"""A planner whose samples mostly fail says so once, with the cause and the cure."""

import math

import pytest
import torch

import zoplan
from tests.models import from_xml
from tests.realtime.rig import until

FEW = {"samples": 8, "horizon": 0.4, "noise": 0.5, "threads": 1}


def height(traj, params):
    return {"height": traj.qpos[..., 0]}


def warnings(caplog):
    return [message for message in caplog.messages if "samples failed" in message]


def stiff_spring():
    """Euler's method is unstable for this spring at any step above 0.0002 s."""
    model = from_xml("""
    <mujoco><option timestep="0.01"/><worldbody>
      <body><joint name="z" type="slide" stiffness="1e8"/><geom size=".1" mass="1"/></body>
    </worldbody><actuator><motor joint="z" ctrlrange="-1 1"/></actuator></mujoco>""")
    return zoplan.Task(model, height)


def studded_plate(studs, memory):
    """Each stud has four contacts with the floor, once the plate is 2 m lower."""
    boxes = "".join(
        f'<geom type="box" size=".01 .01 .01" pos="{i % 30 * 0.03} {i // 30 * 0.03} 0"/>'
        for i in range(studs)
    )
    model = from_xml(f"""
    <mujoco><size memory="{memory}"/><worldbody><geom type="plane" size="5 5 1"/>
      <body pos="0 0 2"><joint name="z" type="slide"/>{boxes}</body>
    </worldbody><actuator><motor joint="z" ctrlrange="-1 1"/></actuator></mujoco>""")
    return zoplan.Task(model, height)


@pytest.mark.parametrize(
    "settings", [{}, {"backend": "mujoco", "iterations": 2, "vary": {"mass": 0.1}, "draws": 3}]
)
def test_divergence_is_named_once(settings, caplog):
    planner = zoplan.Planner(stiff_spring(), **FEW, **settings)
    for _ in range(3):
        assert planner.plan(zoplan.State()).all_failed
    (message,) = warnings(caplog)
    assert message.startswith("8 of 8") and "diverged at the timestep of 0.01 s" in message


@pytest.mark.parametrize(
    ("backend", "studs", "memory", "cure"),
    [("compiled", 520, "64M", "backend='mujoco'"), ("mujoco", 100, "200K", "<size memory")],
)
def test_a_lack_of_room_is_named(backend, studs, memory, cure, caplog):
    settings = FEW | {"horizon": 0.01, "timestep": 0.002, "backend": backend}
    planner = zoplan.Planner(studded_plate(studs, memory), **settings)
    assert not planner.plan(zoplan.State()).failed and not warnings(caplog)
    assert planner.plan(zoplan.State(qpos=[-1.995])).all_failed
    (message,) = warnings(caplog)
    assert "room for contacts" in message and cure in message


def test_dynamics_that_diverge_are_not_told_of_mujoco(caplog):
    dynamics = zoplan.Dynamics(lambda x, u: 1e9 * (x + u), 1, ([1.0], [2.0]), dt=0.01)
    zoplan.Planner(zoplan.Task(dynamics, height), **FEW).plan(torch.ones(1))
    (message,) = warnings(caplog)
    assert "Dynamics" in message and "timestep" not in message


@pytest.mark.parametrize(("spared", "count"), [(0, 1), (1, 0)])
def test_a_cost_may_rule_out_all_samples_but_one(spared, count, caplog):
    def cost(traj, params):
        return {"barred": torch.where(torch.arange(traj.shape[0]) < spared, 0, math.inf)}

    task = studded_plate(1, "1M")
    task.cost = cost
    zoplan.Planner(task, **FEW, backend="mujoco").plan(zoplan.State())
    assert len(warnings(caplog)) == caplog.text.count("NaN or infinite") == count


@pytest.mark.parametrize("process", [False, True])
def test_a_controller_names_it_too(process, caplog):
    planner = zoplan.Planner(stiff_spring(), **FEW)
    with zoplan.Controller(planner, process=process, predict=False) as controller:
        until(lambda: controller.observe(zoplan.State()) and controller.report().plans > 2)
    (message,) = warnings(caplog)
    assert "diverged" in message
