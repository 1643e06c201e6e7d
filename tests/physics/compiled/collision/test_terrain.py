"""A height field against every kind of geom, in random poses that touch, against MuJoCo."""

import collections

import mujoco
import numpy as np
import pytest

import zoplan
from tests.physics.compiled.collision.test_box_box import turned
from tests.physics.compiled.collision.test_colliders import contact_counts
from zoplan.app.doctor import step_errors
from zoplan.physics.compiled import compile_process, library
from zoplan.physics.compiled.codegen.symbols import select
from zoplan.physics.compiled.collision import terrain
from zoplan.physics.compiled.model import terrain as tables
from zoplan.physics.compiled.model.description import Description

GEOMS = {
    "sphere": 'type="sphere" size=".03"',
    "capsule": 'type="capsule" size=".02 .06" euler="90 0 0"',
    "box": 'type="box" size=".09 .03 .02"',
    "ellipsoid": 'type="ellipsoid" size=".06 .04 .03"',
    "cylinder": 'type="cylinder" size=".04 .02"',
    "mesh": 'type="mesh" mesh="wedge"',
}
IN_VECTOR_CODE = ("sphere", "capsule", "box")
WEDGE = ".07 .03 0  -.05 .04 0  -.04 -.03 0  .05 -.02 0  .1 0 .05  0 .01 .04"


def on_field(
    shape, nodes=12, half=0.4, rise=0.05, is_flat=False, margin=0, pose="", body="", others=""
):
    field = f'<geom type="hfield" hfield="ground" {pose}/>'
    field = f"<body {body}>{field}</body>" if body else field
    motors = (f'<motor joint="free" gear="{gear}"/>' for gear in ("1 0 0", "0 1 0", "0 0 1"))
    model = mujoco.MjModel.from_xml_string(f"""
    <mujoco><asset><mesh name="wedge" vertex="{WEDGE}"/>
      <hfield name="ground" nrow="{nodes}" ncol="{nodes + 1}" size="{half} {half} {rise} .3"/>
    </asset><worldbody>{field}{others}
      <body><freejoint name="free"/><geom {GEOMS[shape]} margin="{margin}"/></body>
    </worldbody><actuator>{"".join(motors)}</actuator></mujoco>""")
    model.hfield_data = 0.5 if is_flat else np.random.default_rng(0).random(model.nhfielddata)
    return model


def touching_states(model, count, places=(0.0, 0.6), deepest=3e-3, tilt=0.05):
    """Lowered onto the field, in turn anywhere, over a node and over an edge, and mostly level.

    `places` bounds the distance from the middle along one axis, relative to the field's size.
    """
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    mujoco.mj_kinematics(model, data)
    origin, mat, quat = data.geom_xpos[0].copy(), data.geom_xmat[0].reshape(3, 3), np.empty(4)
    mujoco.mju_mat2Quat(quat, mat.ravel())
    size = model.hfield_size[0]
    spacing = 2 * size[:2] / [model.hfield_ncol[0] - 1, model.hfield_nrow[0] - 1]
    for number in range(count):
        xy = random.permutation([random.uniform(*places), random.uniform(0, places[1])])
        xy *= size[:2] * random.choice([-1, 1], 2)
        node = np.round((xy + size[:2]) / spacing) * spacing - size[:2] + random.normal(0, 2e-3, 2)
        xy[: number % 3] = node[: number % 3]
        spin = [0, 0, random.uniform(0, 7) * (number % 4 > 1)]
        data.qpos[3:] = turned(quat, random.normal(0, tilt if number % 4 else 2, 3), spin)
        low, high = -0.01, size[2] + 0.2
        while high - low > 1e-4:
            data.qpos[:3] = origin + mat @ [*xy, (low + high) / 2]
            mujoco.mj_kinematics(model, data)
            mujoco.mj_collision(model, data)
            low, high = ((low + high) / 2, high) if data.ncon else (low, (low + high) / 2)
        data.qpos[:3] = origin + mat @ [*xy, low - random.uniform(1e-4, deepest)]
        states.append(zoplan.State(qpos=data.qpos.copy(), qvel=random.normal(0, 0.2, 6)))
    return states


def assert_agrees(model, states, simulator=None):
    assert (contact_counts(model, states) > 0).mean() > 0.7
    errors = step_errors(model, states, simulator)
    assert np.median(errors) < 2e-5
    if model.geom_type[1] == mujoco.mjtGeom.mjGEOM_CYLINDER:
        # Where MuJoCo's search stops on a rim depends on how the pose is rounded.
        assert np.quantile(errors, 0.95) < 1e-3
        assert errors.max() < 0.1
    else:
        assert np.quantile(errors, 0.99) < 1e-3


FAR_AND_TURNED = 'pos="900 0 70" euler="20 -30 50"'
GROUNDS = {
    "rough": ({}, {}),
    "steep": ({"rise": 0.2}, {}),
    "gentle": ({"rise": 0.003}, {"tilt": 0.01}),
    "flat": ({"is_flat": True}, {"tilt": 0.003}),
    "fine": ({"nodes": 40, "rise": 0.01}, {}),
    "coarse": ({"nodes": 2, "rise": 0.1}, {}),
    "rim": ({}, {"places": (0.85, 1.02)}),
    "deep": ({}, {"deepest": 0.025}),
    "turned": ({"pose": FAR_AND_TURNED}, {}),
    "vast": ({"nodes": 500, "half": 500, "rise": 1, "pose": FAR_AND_TURNED}, {"places": (0.8, 1)}),
}


@pytest.mark.parametrize("ground", GROUNDS)
@pytest.mark.parametrize("shape", GEOMS)
def test_geoms_on_all_kinds_of_ground(shape, ground):
    field, poses = GROUNDS[ground]
    model = on_field(shape, **field)
    assert_agrees(model, touching_states(model, 100 if shape in IN_VECTOR_CODE else 40, **poses))


@pytest.mark.parametrize("shape", ["box", "mesh", "cylinder"])
def test_more_contacts_than_one_pair_may_have_are_thinned_out_as_in_mujoco(shape):
    others = '<geom type="plane" size="1 1 1" pos="0 0 -1"/><geom size=".1" pos="0 0 3"/>'
    model = on_field(shape, nodes=80, rise=0.004, pose='pos=".3 0 0"', others=others)
    states = touching_states(model, 40, deepest=0.015)
    crowded = np.array(states)[contact_counts(model, states) == mujoco.mjMAXCONPAIR]
    assert len(crowded) > 10
    assert np.quantile(step_errors(model, crowded), 0.8) < 1e-3


@pytest.mark.parametrize("shape", [*IN_VECTOR_CODE, "mesh"])
def test_a_margin_on_a_field_that_a_mocap_body_carries(shape):
    body = 'mocap="true" pos="300 2 1" euler="10 20 30"'
    model = on_field(shape, margin=0.004, pose='pos=".1 0 0" euler="0 9 40"', body=body)
    assert_agrees(model, touching_states(model, 100, deepest=0.006))


@pytest.mark.parametrize("nodes", [12, 45, 130])
@pytest.mark.parametrize("shape", ["sphere", "box", "mesh"])
def test_no_lone_peak_is_overlooked(shape, nodes):
    model = on_field(shape, nodes=nodes, rise=0.04)
    model.hfield_data = model.hfield_data > 1 - 20 / nodes**2
    assert_agrees(model, touching_states(model, 60 if nodes < 100 else 20, deepest=3e-4, tilt=0.5))


def test_a_sphere_whose_centre_is_under_the_ground():
    model = on_field("sphere")
    errors = step_errors(model, touching_states(model, 100, deepest=0.06))
    assert np.quantile(errors, 0.95) < 1e-3


def test_a_box_that_is_exactly_level_on_a_flat_field():
    """On a prism that it overlaps by less than its depth, rounding picks MuJoCo's point."""
    model = on_field("box", is_flat=True)
    errors = step_errors(model, touching_states(model, 200, deepest=1e-3, tilt=0.0))
    assert np.quantile(errors, 0.95) < 2e-5
    assert errors.max() < 0.1


@pytest.mark.parametrize("shape", ["box", "mesh"])
def test_a_geom_that_spans_thousands_of_cells(shape):
    model = on_field(shape, nodes=800, rise=0.02)
    assert_agrees(model, touching_states(model, 3, deepest=3e-4))


def test_a_field_with_too_many_nodes_for_its_table(monkeypatch):
    monkeypatch.setattr(tables, "MOST_NODES", 100)
    model = on_field("sphere")
    assert_agrees(model, touching_states(model, 30))


def test_mujoco_gives_the_contacts_when_its_rules_are_changed():
    model = on_field("capsule", rise=0.003)
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_MULTICCD
    assert_agrees(model, touching_states(model, 30, tilt=0.01))


def test_edits_of_the_field_need_no_new_kernel():
    model = on_field("sphere")
    simulator, digest = zoplan.Simulator(model, "compiled", threads=1), Description(model).digest()
    assert_agrees(model, touching_states(model, 10), simulator)
    model.hfield_data = 1 - model.hfield_data
    assert_agrees(model, touching_states(model, 30), simulator)
    model.hfield_size[0, :3] = 0.5, 0.3, 0.1
    mujoco.mj_setConst(model, mujoco.MjData(model))
    assert_agrees(model, touching_states(model, 30), simulator)
    assert Description(model).digest() == digest


@pytest.mark.parametrize("shape", IN_VECTOR_CODE)
def test_lanes_that_part_and_one_that_is_nan(shape):
    """Lanes on different prisms, at the rim and in the air each get what they would get alone."""
    model = on_field(shape)
    simulator = zoplan.Simulator(model, "compiled", threads=1)
    (state,) = touching_states(model, 1)
    controls = np.random.default_rng(0).normal(0, 15, (16, 1, 3)).repeat(80, axis=1)
    controls = (controls - [0, 0, 5]) * model.body_mass[1]
    together = simulator.rollout(state, controls).qpos.numpy()
    alone = np.array([simulator.rollout(state, own[None]).qpos[0].numpy() for own in controls])
    assert np.median(abs(together - alone).max(axis=(1, 2))) < 1e-5
    controls[3, 5:] = np.nan
    beside = simulator.rollout(state, controls).qpos.numpy()
    assert np.median(np.delete(abs(beside - together), 3, axis=0).max(axis=(1, 2))) < 1e-5


def test_mujoco_is_asked_only_about_what_it_must(monkeypatch, tmp_path):
    """Here a sample fails if MuJoCo is asked."""

    def refuse(grid, solid, centre, query, margin, points):
        query.failed.set(select(query.lanes, 1.0, query.failed.get()))

    def asked(shape, lift):
        model = on_field(shape, rise=0.1)
        simulator, shares = zoplan.Simulator(model, "compiled", threads=1), []
        for state in touching_states(model, 40, places=(0.0, 0.4)):
            lifted = zoplan.State(qpos=state.qpos + np.eye(7)[2] * lift)
            shares.append(bool(simulator.rollout(lifted, np.zeros((1, 1, 3))).failed[0]))
        return np.mean(shares)

    monkeypatch.setenv("ZOPLAN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(library, "_LOADED", collections.OrderedDict())
    monkeypatch.setattr(terrain, "_ask_mujoco", refuse)
    monkeypatch.setattr(compile_process, "verify", lambda *_: None)
    for shape in IN_VECTOR_CODE:
        assert asked(shape, 0.0) == 0
    assert asked("mesh", 0.0) == 1
    assert asked("mesh", 0.02) < 0.4
