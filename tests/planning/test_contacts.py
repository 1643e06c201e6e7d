"""What a planner does with the costly pairs of geoms."""

import copy
import logging

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import drive, from_xml, slider_task
from zoplan.physics.simplified_contacts import replace_contacts

CORNERS = " ".join(f"{x} {y}.05 {z}.05" for x in (-0.2, 0.2) for y in "+-" for z in "+-")
SHAPES = {"box": 'type="box" size=".2 .05 .05"', "mesh": 'type="mesh" mesh="bar"'}


def bar_before_a_wall(shape="box", rest="", wall=0.7):
    """The bar's end meets the wall when it has slid 0.4."""
    return from_xml(f"""
    <mujoco><option timestep="0.01"/><asset><mesh name="bar" vertex="{CORNERS}"/></asset>
      <worldbody>
        <geom name="floor" type="plane" size="2 2 1" pos="0 0 -1"/>
        <geom name="wall" type="box" size=".1 .5 .5" pos="{wall} 0 0"/>
        <body><joint name="x" type="slide" axis="1 0 0"/>
          <geom name="bar" {SHAPES[shape]} mass="1"/></body>
      </worldbody>
      <actuator><motor joint="x" ctrlrange="-5 5"/></actuator>{rest}
    </mujoco>""")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rest", ["", '<contact><pair geom1="wall" geom2="bar"/></contact>'])
@pytest.mark.parametrize(("way", "is_stopped"), [("capsules", True), ("drop", False)])
def test_only_the_planning_model_changes(shape, rest, way, is_stopped):
    task = slider_task(bar_before_a_wall(shape, rest))
    original, planner = copy.copy(task.model), zoplan.Planner(task, contacts=way)
    data, _ = drive(planner, 150)
    plan = planner.plan(data)
    assert planner.backend == "compiled"
    assert data.qpos[0] == pytest.approx(0.4, abs=0.02)
    assert (plan.qpos[-1, 0] == pytest.approx(0.4, abs=0.02)) == is_stopped
    for field in ("geom_type", "geom_size", "geom_contype", "pair_margin"):
        np.testing.assert_array_equal(getattr(task.model, field), getattr(original, field))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_capsule_fits_and_the_wall_stays(shape):
    replace_contacts(model := bar_before_a_wall(shape), "capsules")
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    assert model.geom("wall").type == mujoco.mjtGeom.mjGEOM_BOX.value
    np.testing.assert_allclose(model.geom("bar").size, [0.05, 0.15, 0], atol=1e-6)
    np.testing.assert_allclose(np.abs(data.geom("bar").xmat[2::3]), [1, 0, 0], atol=1e-6)
    assert model.body_mass[1] == pytest.approx(1)


def test_dropping_keeps_the_other_contacts():
    replace_contacts(model := bar_before_a_wall(wall=0.1), "drop")
    model.geom("floor").pos[2] = 0
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    assert {tuple(contact.geom) for contact in data.contact} == {(0, 2)}


def test_capsules_that_overlap_at_rest_are_reported(caplog):
    plates = "".join(
        f'<body pos="0 0 {z}"><freejoint/><geom name="p{z}" type="box" size=".3 .3 .01"/></body>'
        for z in (0, 0.03)
    )
    with caplog.at_level(logging.WARNING, "zoplan"):
        replace_contacts(from_xml(f"<mujoco><worldbody>{plates}</worldbody></mujoco>"), "capsules")
    assert "'p0' with 'p0.03'" in caplog.text


def test_an_unknown_way():
    with pytest.raises(ValueError, match="exact, capsules, drop"):
        zoplan.Planner(slider_task(), contacts="boxes")


def warning_for(way, caplog, ground, thing):
    model = from_xml(f"""
    <mujoco>
      <asset><mesh name="bar" vertex="{CORNERS}"/>
        <hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset>
      <worldbody><geom name="ground" {ground}/>
        <body name="thing" pos="0 0 .2"><freejoint/>{thing}</body></worldbody>
    </mujoco>""")
    replace_contacts(model, way)
    assert len(caplog.records) <= 1
    return caplog.text


TABLE, PUCK = 'type="box" size="1 1 .1"', '<geom name="puck" type="cylinder" size=".05 .01"/>'


@pytest.mark.parametrize(
    ("ground", "thing", "loss"),
    [
        ('type="hfield" hfield="h"', PUCK, "its floor, the height field 'ground'"),
        (TABLE, PUCK, "its support, geom 'ground'"),
        ('type="mesh" mesh="bar"', PUCK, "its support, geom 'ground'"),
        (TABLE + ' pos="3 0 0"', PUCK, None),
        (TABLE, PUCK + '<geom name="foot" size=".05"/>', None),
    ],
)
def test_dropping_says_what_falls(ground, thing, loss, caplog):
    text = warning_for("drop", caplog, ground, thing)
    assert "'ground' with 'puck'" in text or "'puck' with 'ground'" in text
    assert f"body 'thing' loses {loss}" in text if loss else "loses" not in text


def test_a_capsule_that_fits_badly_is_reported(caplog):
    text = warning_for("capsules", caplog, TABLE, PUCK)
    assert "sink" in text and "'puck' is 20 by 100 mm across and its capsule 45 mm" in text


def test_a_mesh_without_a_name_that_fits_well(caplog):
    text = warning_for("capsules", caplog, TABLE, '<geom type="mesh" mesh="bar"/>')
    assert "replaces geom #1 of body 'thing' (mesh 'bar')." in text and "sink" not in text


@pytest.mark.parametrize("way", ["drop", "capsules"])
def test_nothing_is_said_if_nothing_changes(way, caplog):
    assert not warning_for(way, caplog, TABLE, '<geom size=".05"/>')
