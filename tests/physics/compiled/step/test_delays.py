"""Delayed actuators and timed sensors, against `mj_step`."""

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import from_xml


def arm(first, second="", integrator="Euler", sensor=""):
    return from_xml(f"""
    <mujoco><option timestep=".0078125" integrator="{integrator}" magnetic=".2 -.3 .4"/><worldbody>
      <body><joint name="a" axis="0 1 0" damping=".1"/><geom size=".1" pos=".3 0 0"/>
        <body pos=".3 0 0"><joint name="b" axis="1 0 0"/><geom size=".05" pos="0 .2 0"/>
          <site name="tip" pos="0 .2 0"/></body></body></worldbody>
      <actuator><motor joint="a" gear="9" ctrlrange="-1 1" {first}/>
        <position joint="b" kp="2" {second}/></actuator>
      <sensor><accelerometer name="felt" site="tip"/><magnetometer name="north" site="tip"/>
        <jointpos name="angle" joint="a" {sensor}/></sensor></mujoco>""")


def under_way(model, random, steps=11):
    data = mujoco.MjData(model)
    for data.ctrl in random.uniform(-1, 1, (steps, 2)):
        mujoco.mj_step(model, data)
    return zoplan.State.from_data(data)


@pytest.mark.parametrize(
    ("first", "second", "integrator"),
    [
        ('delay=".03125" nsample="4"', "", "Euler"),  # whole steps
        ('delay=".02" nsample="9"', 'delay=".001" nsample="2"', "implicitfast"),
        ('delay=".1" nsample="3"', 'nsample="3"', "Euler"),  # beyond its buffer, and history alone
        (
            'delay=".021" nsample="5" interp="linear"',
            'delay=".03" nsample="7" interp="cubic"',
            "RK4",
        ),
    ],
)
def test_delayed_actuators_agree_with_mujoco(first, second, integrator):
    model, random = arm(first, second, integrator), np.random.default_rng(0)
    starts = [under_way(model, random, steps) for steps in (11, 11, 2)]
    ctrl = torch.tensor(random.uniform(-1, 1, (3, 8, 2)))
    record = ["qpos", "qvel", "sensor.felt", "sensor.north"]
    found, truth = (
        zoplan.Simulator(model, backend, threads=1).rollout(starts, ctrl, substeps=3, record=record)
        for backend in ("compiled", "mujoco")
    )
    assert found.qvel.numpy() == pytest.approx(truth.qvel.numpy(), abs=2e-4)
    for name in ("felt", "north"):
        assert found.sensor(name).numpy() == pytest.approx(truth.sensor(name).numpy(), abs=5e-3)


def test_a_timed_sensor_costs_the_kernel_only_where_a_simulator_records_it():
    model = arm("", sensor='delay=".02" interval=".05" nsample="4"')
    ctrl = torch.ones(1, 20, 2)
    truth = zoplan.Simulator(model, "mujoco").rollout(zoplan.State(), ctrl).sensor("angle")
    simulator = zoplan.Simulator(model, "compiled")
    assert simulator.rollout(zoplan.State(), ctrl).sensor("angle").numpy() == pytest.approx(truth)
    with pytest.raises(zoplan.UnsupportedModelError, match=r"delay or interval.*'angle'"):
        simulator.rollout(zoplan.State(), ctrl, record=["sensor.angle"])


def test_a_cost_reads_the_present_value_of_a_timed_sensor():
    def cost(traj, params):
        return {"lag": (traj.sensor("angle")[..., 0] - traj.qpos[..., 0]).abs()}

    task = zoplan.Task(arm("", sensor='delay=".02" interval=".05" nsample="4"'), cost)
    planner = zoplan.Planner(task, samples=16, horizon=0.3, threads=1)
    assert planner.plan(zoplan.State()).cost < 1e-6
    assert planner.backend == "compiled"
