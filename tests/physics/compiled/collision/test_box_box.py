"""Two boxes that touch face to face, on an edge and on a corner, against MuJoCo."""

import ctypes
import functools

import mujoco
import numpy as np
import pytest

import zoplan
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.app.doctor import step_errors
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import interface, machine
from zoplan.physics.compiled.codegen.emit import ENTRY_POINT, emit
from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.program import tracing
from zoplan.physics.compiled.collision.box_box import box_box
from zoplan.physics.compiled.collision.points import FAR, Shape
from zoplan.physics.model.state import data_at

BRICK, BLOCK = (0.12, 0.16, 0.09), (0.13, 0.1, 0.07)
PLATE, SLAT = (0.15, 0.1, 0.001), (0.002, 0.2, 0.04)
UPRIGHT = np.array([1.0, 0, 0, 0])


@functools.cache
def two_boxes(first, second, margin=0.0):
    spec = mujoco.MjSpec()
    for size in (first, second):
        body = spec.worldbody.add_body()
        body.add_freejoint()
        body.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=size, margin=margin / 2)
    return spec.compile()


def turned(quat, *rotations):
    quat = quat.copy()
    for rotation in rotations:
        mujoco.mju_quatIntegrate(quat, np.array(rotation, float), 1.0)
    return quat


def touching(model, random, quat, turns, direction, depth):
    """The second box, turned from the first, comes from `direction` until it is `depth` deep."""
    mat = sp.quat_to_matrix(turned(UPRIGHT, *turns)).astype(float)
    axes = np.array([*np.eye(3), *mat.T, *np.cross(np.eye(3)[:, None], mat.T).reshape(9, 3)])
    axes = np.array([axis / length for axis in axes if (length := np.linalg.norm(axis)) > 1e-9])
    reach = abs(axes) @ model.geom_size[0] + abs(axes @ mat) @ model.geom_size[1] - depth
    offset = direction * (reach / np.maximum(1e-12, abs(axes @ direction))).min()
    qpos = [0, 0, 0, *quat, *(sp.quat_to_matrix(quat) @ offset), *turned(quat, *turns)]
    return zoplan.State(qpos=qpos, qvel=random.normal(0, 0.2, model.nv))


def touching_states(model, depths, count=400):
    """In turn: at any angle, with nearly parallel faces or edges, and with exactly parallel."""
    random, states = np.random.default_rng(0), []
    for number in range(count):
        axis, other = np.eye(3)[random.integers(3, size=2)]
        spin, quarters = axis * random.uniform(0, 7), other * random.integers(4) * np.pi / 2
        wobble = random.normal(0, 0.004, 3)
        kinds = [[random.normal(0, 2, 3)], [spin, quarters, wobble], [quarters, wobble], [spin]]
        quat, direction = turned(UPRIGHT, random.normal(0, 2, 3)), random.normal(size=3)
        depth = random.uniform(*depths)
        states.append(touching(model, random, quat, kinds[number % 4], direction, depth))
    return states


def stacks(model, wobble, is_upright=False):
    """Equal boxes, flush on all four sides or on two."""
    random, states = np.random.default_rng(0), []
    for number in range(100):
        quat = UPRIGHT if is_upright else turned(UPRIGHT, random.normal(0, 2, 3))
        direction = model.geom_size[0] * [number % 2 * 0.3, 0, 1] + random.normal(0, wobble / 10, 3)
        states.append(touching(model, random, quat, [random.normal(0, wobble, 3)], direction, 1e-3))
    return states


def contacts_at(model, state):
    mujoco.mj_forward(model, data := data_at(model, state))
    return np.column_stack([data.contact.dist, data.contact.pos, data.contact.frame[:, :6]])


@pytest.mark.parametrize(
    ("boxes", "depths"),
    [
        pytest.param((BRICK, BLOCK), (1e-4, 3e-3), id="shallow"),
        pytest.param((BRICK, BLOCK), (0.01, 0.12), id="deep"),
        pytest.param((BRICK, BLOCK, 0.006), (-8e-3, 2e-3), id="margin"),
        pytest.param((PLATE, SLAT, 0.001), (-1e-3, 3e-3), id="thin"),
    ],
)
def test_faces_edges_and_corners(boxes, depths):
    model = two_boxes(*boxes)
    states = touching_states(model, depths)
    assert {len(contacts_at(model, state)) for state in states} >= {1, 2, 3, 4, 5}
    assert_agrees(model, states)


def test_an_aligned_stack():
    model = two_boxes(BRICK, BRICK)
    states = stacks(model, 0.0, is_upright=True)
    assert {len(contacts_at(model, state)) for state in states} == {4}
    assert_agrees(model, states)


def test_a_stack_that_is_visibly_askew():
    model = two_boxes(BRICK, BRICK)
    states = stacks(model, 3e-3)
    assert 8 in {len(contacts_at(model, state)) for state in states}
    assert_agrees(model, states)


@pytest.mark.parametrize("wobble", [0.0, 1e-6, 1e-5, 1e-4])
def test_a_stack_that_is_aligned_up_to_rounding(wobble):
    """MuJoCo adds a point wherever two flush sides cross, so that its own answer jumps."""
    model = two_boxes(BRICK, BRICK)
    states = stacks(model, wobble)
    assert len({len(contacts_at(model, state)) for state in states}) > 1
    errors = step_errors(model, states)
    assert np.median(errors) < 2e-5
    assert errors.max() < 1e-2


@pytest.mark.parametrize(
    ("joint", "reach"), [('type="slide" axis="0 1 0"', 0.15), ('type="hinge" axis="0 1 0"', 2.0)]
)
def test_a_box_on_a_fixed_one_whose_axes_are_partly_constant(joint, reach):
    model = mujoco.MjModel.from_xml_string(f"""
    <mujoco><worldbody><geom type="box" size=".2 .1 .05"/>
      <body pos="0 0 .08"><joint type="slide" axis="1 0 0"/><joint type="slide"/><joint {joint}/>
        <geom type="box" size=".06 .12 .04"/></body></worldbody></mujoco>""")
    places = np.random.default_rng(0).uniform(-1, 1, (100, 3)) * [0.3, 0.015, reach]
    states = [zoplan.State(qpos=place) for place in places]
    assert sum(len(contacts_at(model, state)) > 0 for state in states) > 50
    assert_agrees(model, states)


def test_a_heap_of_unlike_boxes_on_a_mocap_tray():
    boxes = "".join(
        f"""<body pos="{0.01 * k} 0 {0.1 * k}" euler="{5 * k} 9 {25 * k}"><freejoint/>
        <geom type="box" size="{0.03 * k} .05 .03" margin="{0.001 * k}"/></body>"""
        for k in (1, 2, 3)
    )
    model = mujoco.MjModel.from_xml_string(f"""
    <mujoco><worldbody><body mocap="true" euler="3 0 0"><geom type="box" size=".5 .5 .02"/></body>
    {boxes}</worldbody></mujoco>""")
    data, states = mujoco.MjData(model), []
    for _ in range(150):
        mujoco.mj_step(model, data, 4)
        states.append(zoplan.State.from_data(data))
    assert data.ncon > 8
    assert_agrees(model, states)


@functools.cache
def collider():
    """From the lanes' two (pos, mat, size) [30, lanes] to the points [8, 10, lanes] yielded."""
    target = machine.host_target()
    with tracing() as program:
        values = sp.vector(interface.lane_input(k * target.lanes) for k in range(30))
        shapes = (Shape(v[:3], v[3:12].reshape(3, 3), v[12:]) for v in values.reshape(2, 15))
        written = Variable(0)
        for group in box_box(*shapes, 0.0):
            for touch in group.touches:
                for value in (touch.distance, *touch.pos, *touch.normal, *touch.tangent):
                    interface.write_output(written.get(), value)
                    written.set(written.get() + target.lanes)
    source = emit(program, target.lanes)
    assert source.scratch_bytes <= 64  # the context, which it does not use
    module = machine.Module(machine.assemble(source.text, target), target)

    def run(inputs):
        inputs, output = inputs.copy(), np.full((8, 10, target.lanes), np.inf, np.float32)
        kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(module.address(ENTRY_POINT))
        kernel(None, inputs.ctypes.data, None, output.ctypes.data, None)
        return output

    return run


def poses(model, states):
    columns = []
    for state in states:
        mujoco.mj_kinematics(model, data := data_at(model, state))
        columns.append(np.hstack([data.geom_xpos, data.geom_xmat, model.geom_size]).ravel())
    return np.column_stack(columns)


def test_each_lane_lists_its_own_points_from_the_start():
    model, lanes = two_boxes(BRICK, BLOCK), machine.host_target().lanes
    states = touching_states(model, (-1e-3, 3e-3), 320)
    for start in range(0, len(states), lanes):
        block = states[start : start + lanes]
        found, truths = collider()(poses(model, block)), [contacts_at(model, s) for s in block]
        assert np.isfinite(found).all(axis=(1, 2)).sum() == max(map(len, truths))
        for points, truth in zip(found.transpose(2, 0, 1), truths, strict=True):
            assert (points[len(truth) :, 0] >= FAR).all()
            for contact in truth:
                assert abs(points[: len(truth)] - contact).max(axis=1).min() < 1e-4


def test_flush_boxes_touch_at_four_corners_however_they_are_turned():
    model, lanes = two_boxes(BRICK, BRICK), machine.host_target().lanes
    for block in np.split(poses(model, stacks(model, 0.0)[:96]), 96 // lanes, axis=1):
        assert ((collider()(block)[:, 0] < 0).sum(axis=0) == 4).all()


@pytest.mark.parametrize("stray", [np.nan, np.inf, 1e6])
def test_a_stray_lane_has_no_contact_and_leaves_the_others_alone(stray):
    model, lanes = two_boxes(BRICK, BLOCK), machine.host_target().lanes
    inputs = poses(model, touching_states(model, (1e-3, 3e-3), lanes))
    before = collider()(inputs)
    inputs[1, 0] = stray
    after = collider()(inputs)
    assert (after[:, 0, 0] >= FAR).all()
    rows = np.isfinite(after[:, 0, 0])
    assert rows.any()
    assert np.array_equal(after[rows, :, 1:], before[rows, :, 1:])
