"""Robots on legs, which have only an IMU and encoders."""

import copy

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.sensed_robots import estimate, rms, simulate
from zoplan.robots.imperfections import add_mismatch

CORNERS = [(0.2, 0.12), (0.2, -0.12), (-0.2, 0.12), (-0.2, -0.12)]
FREE = "<freejoint/>"
PLANAR = '<joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/><joint axis="0 1 0"/>'


def quadruped(base=FREE, has_pairs=False):
    """Each leg swings at the hip, and has a shank that slides."""
    touch = 'contype="0" conaffinity="0"' if has_pairs else ""
    legs = "".join(
        f"""<body pos="{x} {y} 0"><joint name="hip{i}" axis="0 1 0" armature=".01"/>
        <geom size=".03" mass=".3" contype="0" conaffinity="0"/><body pos="0 0 -.27">
        <joint name="shank{i}" type="slide" armature=".3"/>
        <geom name="foot{i}" size=".03" mass=".1" {touch}/></body></body>"""
        for i, (x, y) in enumerate(CORNERS)
    )
    servos = (
        '<position joint="hip{0}" kp="60" kv="2"/><position joint="shank{0}" kp="4e3" kv="60"/>'
    )
    encoders = '<jointpos joint="hip{0}" noise="5e-4"/><jointpos joint="shank{0}" noise="1e-4"/>'
    pairs = '<pair geom1="floor" geom2="foot{0}"/>' * has_pairs
    servos, encoders, pairs = ("".join(map(t.format, range(4))) for t in (servos, encoders, pairs))
    return from_xml(f"""
    <mujoco><option integrator="implicitfast"/><worldbody>
      <geom name="floor" type="plane" size="5 5 .1" {touch}/>
      <body name="trunk" pos="0 0 .3">{base}<site name="imu"/>
        <geom type="box" size=".2 .1 .04" mass="6" {touch}/>{legs}</body></worldbody>
      <contact>{pairs}</contact><actuator>{servos}</actuator>
      <sensor>{encoders}<gyro name="gyro" site="imu" noise=".01"/>
        <accelerometer name="felt" site="imu" noise=".1"/></sensor></mujoco>""")


def trot(time):
    phases = 14 * time + np.array([0, np.pi, np.pi, 0])
    legs = np.c_[0.15 * np.cos(phases), 0.04 * np.sin(phases).clip(0)]
    return min(2 * time, 1) * legs.ravel()


@pytest.mark.parametrize(
    ("base", "has_pairs"),
    [(FREE, False), (FREE, True), (PLANAR, False)],
    ids=["free", "pairs", "planar"],
)
def test_a_trot_is_followed_on_a_wrong_and_late_plant(base, has_pairs, caplog):
    model = quadruped(base, has_pairs)
    add_mismatch(plant := copy.copy(model), 0.15, 0)
    rows = simulate(plant, trot, 2.5, late_steps=4)
    estimator, _, errors = estimate(model, rows)
    assert rows[-1].qpos[0] > 0.5 and abs(errors[-1, 0]) < 0.12 * rows[-1].qpos[0]
    height, tilt = (2, 4) if base == FREE else (1, 2)
    errors = rms(errors[100:])
    assert errors[height] < 0.005 and errors[tilt] < 0.015 and errors[model.nv] < 0.06
    assert not estimator.lost and "slower" not in caplog.text


def test_a_payload_is_a_disturbance_and_a_wrong_start_is_mended():
    model = quadruped()
    data = mujoco.MjData(model)
    data.qfrc_applied[2] = -20
    rows = simulate(model, lambda time: np.zeros(8), 4.0, data=data)
    start = zoplan.State(qpos=[0, 0, 0.4, 1, 0.04, 0, 0, *[0.3, 0.02] * 4])
    _, state, errors = estimate(model, rows, zoplan.Estimator(model, start))
    assert state.qfrc_applied[2] == pytest.approx(-20, rel=0.3)
    assert abs(errors[-1, 2]) < 0.003 and np.abs(errors[-1, 3:5]).max() < 0.01
