"""Mocap bodies that move, against `mj_step` with their poses set before every step."""

import math

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml

START = 1e6  # float32 could not tell the steps apart
SPHERES = ('size=".1"', 'size=".1"')
BOXES = ('type="box" size=".1 .2 .1"', 'type="mesh" mesh="wedge"')


def scene(pusher=SPHERES[0], puck=SPHERES[1]):
    return from_xml(f"""
    <mujoco>
      <option timestep="0.005" gravity="0 0 0"/>
      <asset><mesh name="wedge" vertex="-.1 0 0  .1 .1 .1  .1 -.1 .1  .1 0 -.1"/></asset>
      <worldbody>
        <body name="still" mocap="true" pos="0 3 0"/>
        <body name="pusher" mocap="true" pos="-5 0 0"><geom name="pusher" {pusher}/></body>
        <body name="hand" mocap="true" pos="0 2 0"/>
        <body name="puck"><joint name="x" type="slide" axis="1 0 0"/><geom {puck} mass="1"/></body>
        <body name="held" pos="0 2 0"><freejoint/><geom size=".1"/></body>
      </worldbody>
      <equality><weld body1="hand" body2="held"/></equality>
      <actuator><motor joint="x" ctrlrange="-1 1"/></actuator>
    </mujoco>""")


def hand(time):
    t = time - START
    return [0.2 * t, 2, 0.1 * math.sin(5 * t), math.cos(t), 0, math.sin(t), 0]


# It comes from afar, pushes, leaves and comes back, which the broad phase must notice each time.
PUSHER = zoplan.Timed(
    START + np.array([0, 0.1, 0.2, 0.25, 0.3, 0.4]),
    [[x, 0, 0] for x in (-1, -0.25, -0.15, -0.6, -0.1, 0.3)],
    [[1, 0, 0, z] for z in (0, 0.1, 0, 0.1, 0, 0.1)],
)
MOTIONS = {"pusher": PUSHER, "hand": hand}


def stepped(model, ctrl, substeps):
    """qpos, and the positions of the pusher and the still body, after each control."""
    data, rows = mujoco.MjData(model), []
    data.time, data.mocap_pos[0] = START, (1, 3, 0)
    state = zoplan.State.from_data(data)

    def place():
        for body, motion in enumerate(MOTIONS.values(), 1):
            data.mocap_pos[body], data.mocap_quat[body] = np.split(motion(data.time), [3])

    for data.ctrl in ctrl:
        for _ in range(substeps):
            place()
            mujoco.mj_step(model, data)
        place()
        rows.append(np.hstack([data.qpos, data.mocap_pos[1], data.mocap_pos[0]]))
    return state, np.array(rows)


def check_against_mj_step(backend, shapes, record, substeps):
    model = scene(*shapes)
    ctrl = np.random.default_rng(0).uniform(-1, 1, (3, 80 // substeps, 1))
    state, truth = stepped(model, ctrl[2], substeps)
    simulator = zoplan.Simulator(model, backend, threads=1)
    traj = simulator.rollout(state, ctrl, record, substeps=substeps, mocap=MOTIONS)
    found = np.hstack([v[2] for v in (traj.qpos, traj.geom("pusher").pos, traj.body("still").pos)])
    assert truth[-1, 0] > 0.3 and truth[-1, 1] > 0.05  # it was pushed, and the other carried
    assert found == pytest.approx(truth, abs=1e-6 if backend == "mujoco" else 5e-4)


@pytest.mark.parametrize(
    ("backend", "shapes", "record", "substeps"),
    [
        ("compiled", SPHERES, ["qpos", "qvel"], 4),
        ("compiled", BOXES, ["qpos", "qvel", "geom.pusher.pos"], 1),
        ("mujoco", SPHERES, ["qpos"], 1),
        ("mujoco", BOXES, ["qpos", "geom.pusher.pos"], 4),
    ],
)
def test_contacts_welds_and_readings_follow_the_motions(backend, shapes, record, substeps):
    check_against_mj_step(backend, shapes, record, substeps)


@pytest.mark.parametrize(
    ("mocap", "message"),
    [
        ({"pushr": PUSHER}, "Did you mean 'pusher'.*still, pusher, hand"),
        ({"puck": PUSHER}, "'puck' lacks mocap"),
        ({"hand": lambda t: [t, t]}, r"'hand' must give a position \[3\].*not \[2\]"),
        ({"hand": lambda t: [t, t, math.nan]}, "finite"),
        ({"hand": lambda t: t.sin()}, "one time as a float"),
        ({"hand": lambda t: [0, 0, 0, 0]}, "may not be zero"),
        ({"hand": "fast"}, "zoplan.Timed or a function"),
        ([PUSHER], "must map names"),
    ],
)
def test_bad_motions_are_named(mocap, message):
    with pytest.raises((ValueError, TypeError), match=message):
        zoplan.Simulator(scene(), "mujoco", 1).rollout(zoplan.State(), [[[0.0]]], mocap=mocap)
