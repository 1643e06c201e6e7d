"""Every pair of shapes that compiles, in random poses in which they just touch."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.physics.compiled.features import add_mesh
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.app.doctor import step_errors
from zoplan.physics.compiled.model.pairs import candidate_pairs
from zoplan.physics.model.state import data_at

SIZES = {"plane": [1, 1, 1], "sphere": [0.07, 0, 0], "capsule": [0.05, 0.15, 0]}
EXACT = [
    *(("plane", shape) for shape in ("box", "cylinder", "ellipsoid", "mesh")),
    *(("sphere", shape) for shape in ("box", "cylinder")),
    ("capsule", "box"),
]
ITERATIVE = [("sphere", "ellipsoid"), ("capsule", "ellipsoid"), ("capsule", "cylinder")]


def two_shapes(shapes, seed=0):
    return two_shapes_spec(shapes, seed).compile()


def two_shapes_spec(shapes, seed=0):
    spec = mujoco.MjSpec()
    for shape in shapes:
        body = spec.worldbody.add_body()
        if shape != "plane":
            body.add_freejoint()
        if shape == "mesh":
            add_mesh(np.random.default_rng(seed), spec, body)
        else:
            kind = getattr(mujoco.mjtGeom, f"mjGEOM_{shape.upper()}")
            body.add_geom(type=kind, size=SIZES.get(shape, [0.12, 0.16, 0.09]))
    return spec


def touching_states(model, count=300):
    """The second shape comes from a random side until it is 2 mm deep. Half are nearly level."""
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    for number in range(count):
        direction = random.normal(size=3) if model.nq > 7 else np.array([0, 0, 1.0])
        direction /= np.linalg.norm(direction)
        quat = random.normal(size=4)
        if number % 2:
            quat = random.choice([-1, 0, 0, 1], 4) + 0.004 * quat
        data.qpos[-4:], near, far = quat / np.linalg.norm(quat), 0.0, 1.0
        for _ in range(20):
            data.qpos[-7:-4] = direction * (near + far) / 2
            mujoco.mj_kinematics(model, data)
            mujoco.mj_collision(model, data)
            is_deep = data.contact.dist.min(initial=0) < -0.002
            near, far = ((near + far) / 2, far) if is_deep else (near, (near + far) / 2)
        states.append(zoplan.State(qpos=data.qpos.copy(), qvel=random.normal(0, 0.2, model.nv)))
    return states


def contact_counts(model, states):
    counts, data = [], mujoco.MjData(model)
    for state in states:
        mujoco.mj_forward(model, data_at(model, state, data))
        counts.append(data.ncon)
    return np.array(counts)


def most_contacts(model, states):
    counts = contact_counts(model, states)
    assert min(counts) > 0
    return max(counts)


@pytest.mark.parametrize("shapes", EXACT, ids="-".join)
def test_contacts_in_closed_form(shapes):
    model = two_shapes(shapes)
    states = touching_states(model)
    assert most_contacts(model, states) > ("ellipsoid" not in shapes and "sphere" not in shapes)
    assert_agrees(model, states)


def test_a_mesh_whose_faces_have_many_sides():
    model = two_shapes(("plane", "mesh"), seed=1)
    assert model.mesh_polyvertnum.max() == 7
    tilts = np.random.default_rng(0).normal(0, 0.003, (100, 3))
    states = [zoplan.State(qpos=[0, 0, 0.059, 1, *tilt]) for tilt in tilts]
    assert most_contacts(model, states) == 4
    assert_agrees(model, states)


@pytest.mark.parametrize("shapes", ITERATIVE, ids="-".join)
def test_contacts_that_mujoco_finds_iteratively(shapes):
    model = two_shapes(shapes)
    states = touching_states(model)
    lies_flat = (counts := contact_counts(model, states)) > 1
    assert counts.all()
    assert_agrees(model, np.array(states)[~lies_flat])
    assert lies_flat.any() == ("cylinder" in shapes)
    assert step_errors(model, states).max() < 2e-2


def test_geoms_that_can_never_meet_are_no_pair():
    def wheels(distance):
        wheel = '<joint axis="0 1 0"/><geom type="box" size=".1 .1 .1" pos=".2 0 0"/>'
        bodies = f'<body>{wheel}</body><body pos="{distance} 0 0">{wheel}</body>'
        return mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>")

    reach = 2 * (0.2 + 0.1 * 3**0.5)
    assert [len(candidate_pairs(wheels(reach + gap))) for gap in (-1e-3, 1e-3)] == [1, 0]
