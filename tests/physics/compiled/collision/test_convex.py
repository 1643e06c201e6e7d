"""The pairs without a closed form, which go to the convex collider or else to MuJoCo's own."""

import ctypes
import itertools
import subprocess
import sys

import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import zoplan
from tests.models import from_xml
from tests.physics.compiled.collision.test_colliders import (
    most_contacts,
    touching_states,
    two_shapes,
    two_shapes_spec,
)
from zoplan.app.doctor import step_errors
from zoplan.physics.compiled import cache
from zoplan.physics.compiled.codegen.machine import host_target
from zoplan.physics.compiled.collision import guard
from zoplan.physics.compiled.kernel import compile_kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.meshes import support_table
from zoplan.physics.compiled.spec import KernelSpec

SOLIDS = ("ellipsoid", "cylinder", "box", "mesh")
PAIRS = [
    *(p for p in itertools.combinations_with_replacement(SOLIDS, 2) if p != ("box", "box")),
    ("sphere", "mesh"),
    ("capsule", "mesh"),
]
HEAP = """
<mujoco><option timestep=".004"/>
  <asset><mesh name="rock" vertex="0 0 -.06 .1 0 0 0 .1 0 -.1 0 0 0 -.1 0 .02 0 .08"/></asset>
  <worldbody><geom type="box" size=".5 .5 .1" pos="0 0 -.1"/>
    <body pos="0 0 .049"><freejoint name="a"/><geom type="cylinder" size=".15 .05"/></body>
    <body pos=".02 .013 .158"><freejoint name="b"/><geom type="mesh" mesh="rock"/></body>
  </worldbody>
  <actuator><motor joint="b" gear="9 0 0 0 0 0"/><motor joint="a" gear="0 90 0 0 0 0"/></actuator>
</mujoco>"""
# Only MuJoCo's own colliders can give the contacts of so rough a search.
ROUGH_HEAP = HEAP.replace("<option", '<option ccd_tolerance="1e-3"')


def flat_states(model, count):
    """The second shape lies on top of the first, 2 mm deep, turned about the vertical."""
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    for _ in range(count):
        for geom in range(2):
            turn = Rotation.from_rotvec([*random.normal(0, 2e-3, 2), random.uniform(-3, 3)])
            data.qpos[7 * geom + 3 : 7 * geom + 7] = np.roll(turn.as_quat(), 1)
        data.qpos[7:10] = *random.normal(0, 0.02, 2), 1.0
        for _ in range(4):
            mujoco.mj_kinematics(model, data)
            data.qpos[9] -= mujoco.mj_geomDistance(model, data, 0, 1, 2.0, None) + 2e-3
        states.append(zoplan.State(qpos=data.qpos.copy(), qvel=random.normal(0, 0.2, model.nv)))
    return states


def own_jumps(model, states):
    """How far MuJoCo's own step moves when the positions are rounded as float32 would."""
    random, jumps, data = np.random.default_rng(0), [], mujoco.MjData(model)
    for state in states:
        results = []
        for size in (0, 1e-7, 1e-7, 1e-7, 1e-7):
            mujoco.mj_resetData(model, data)
            data.qpos, data.qvel = state.qpos + random.normal(0, size, model.nq), state.qvel
            mujoco.mj_step(model, data)
            results.append(data.qvel.copy())
        jumps.append((np.ptp(results, axis=0) / np.maximum(1, np.abs(results[0]))).max())
    return np.array(jumps)


@pytest.mark.parametrize("shapes", PAIRS, ids="-".join)
def test_on_faces_edges_and_corners(shapes):
    model = two_shapes(shapes, seed=1)
    states = touching_states(model, 100) + flat_states(model, 30)
    assert most_contacts(model, states) > (not {"sphere", "ellipsoid"} & set(shapes))
    errors, jumps = step_errors(model, states), own_jumps(model, states)
    assert np.median(errors) < 2e-5
    assert (errors < 1e-3 + 1.5 * jumps).all()
    # MuJoCo picks four corners of a polygon on a cylinder's cap, and rounding decides which.
    assert errors.max() < (2e-2 if "cylinder" in shapes else 1e-3)


def prism(sides):
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return np.array([[0.1 * np.cos(a), 0.1 * np.sin(a), z] for a in angles for z in (-0.05, 0.05)])


@pytest.mark.parametrize("sides", [5, 64, 300])
def test_faces_with_many_sides_lie_on_each_other(sides):
    spec = two_shapes_spec(("mesh", "mesh"))
    for mesh in spec.meshes:
        mesh.uservert, mesh.scale = prism(sides).ravel(), [1, 1.3, 1]
    model = spec.compile()
    states = flat_states(model, 40)
    assert most_contacts(model, states) == 4
    errors = step_errors(model, states)
    assert np.median(errors) < 2e-5
    assert (errors < 1e-3 + 1.5 * own_jumps(model, states)).all()


@pytest.mark.parametrize("lower", ["ellipsoid", "box"])
def test_later_steps_that_start_from_the_last_ones_axis(lower):
    model = from_xml(HEAP.replace('cylinder" size=".15 .05', f'{lower}" size=".2 .15 .05'))
    ctrl = np.random.default_rng(0).uniform(-1, 1, (8, 1, 2)).repeat(60, axis=1)
    traj = zoplan.Simulator(model, "compiled").rollout(zoplan.State(), ctrl)
    qpos, qvel = traj.qpos.double().numpy(), traj.qvel.double().numpy()
    errors, data, touches = [], mujoco.MjData(model), 0
    for sample, step in itertools.product(range(8), range(1, 60)):
        data.qpos, data.qvel = qpos[sample, step - 1], qvel[sample, step - 1]
        data.ctrl = ctrl[sample, step]
        mujoco.mj_step(model, data)
        touches += 2 in data.contact.geom
        errors.append((abs(qvel[sample, step] - data.qvel) / np.maximum(1, abs(data.qvel))).max())
    assert touches > 200
    assert np.median(errors) < 2e-5
    assert np.quantile(errors, 0.99) < 1e-3


@pytest.mark.parametrize("shape", ["ball", "needle", "prism"])
def test_a_hulls_table_lists_the_furthest_vertex_in_every_direction(shape):
    random = np.random.default_rng(0)
    ball = Rotation.random(500, random_state=0).apply([1, 0, 0])
    vertices = {"ball": ball, "needle": ball * [1, 0.01, 0.03], "prism": prism(100)}[shape]
    table = support_table(vertices, np.arange(len(vertices)))
    side, cells, chunks = table.side, table.cells, table.chunks
    for direction in random.normal(size=(1000, 3)):
        x, y, z = direction * table.extents / (abs(direction) @ table.extents)
        row, column = (int((along + 1) / 2 * side) for along in (x + y, x - y))
        cell = ((z < 0) * side + row) * side + column
        start, count = cells[cell]
        listed = chunks["vertex"][[cell, *range(start, start + count)]]
        assert (vertices @ direction).argmax() in listed
    assert cells["count"].mean() < 2


def test_any_number_of_threads_and_a_nan_neighbour_change_nothing():
    model = from_xml(HEAP)
    ctrl = np.random.default_rng(0).uniform(-1, 1, (70, 40, 2))
    alone, together = (zoplan.Simulator(model, "compiled", threads) for threads in (1, 3))
    expected = alone.rollout(zoplan.State(), ctrl).qpos
    assert torch.equal(together.rollout(zoplan.State(), ctrl).qpos, expected)
    ctrl[3, 2] = np.nan
    traj, others = together.rollout(zoplan.State(), ctrl), np.arange(70) != 3
    assert traj.failed.tolist() == (~others).tolist()
    np.testing.assert_allclose(traj.qpos[others, :10], expected[others, :10], atol=1e-5)


@pytest.fixture
def cylinder_mesh():
    """MuJoCo's table of colliders, and the place in it of the heap's upper contact."""
    size, kinds = int(mujoco.mjtGeom.mjNGEOMTYPES), mujoco.mjtGeom
    table = (ctypes.c_void_p * size**2).in_dll(guard._library(), "mjCOLLISIONFUNC")
    place = int(kinds.mjGEOM_CYLINDER) * size + int(kinds.mjGEOM_MESH)
    own = table[place]
    yield table, place
    table[place] = own


def moving_heap(xml=ROUGH_HEAP):
    """At rest, MuJoCo itself would be asked about the first step."""
    simulator = zoplan.Simulator(from_xml(xml), "compiled", threads=1)
    state, ctrl = zoplan.State(qvel=np.full(12, 1e-3)), np.zeros((3, 5, 2))
    return simulator, state, ctrl, simulator.rollout(state, ctrl).qpos


def test_an_error_in_a_collider_fails_its_samples_and_no_more(cylinder_mesh):
    (table, place), (simulator, state, ctrl, expected) = cylinder_mesh, moving_heap()
    own, table[place] = table[place], guard._address(guard._library(), "mju_error")
    assert simulator.rollout(state, ctrl).failed.all()
    table[place] = own
    assert torch.equal(simulator.rollout(state, ctrl).qpos, expected)


def test_a_usual_contact_does_not_need_mujocos_collider(cylinder_mesh):
    (table, place), (simulator, state, ctrl, expected) = cylinder_mesh, moving_heap(HEAP)
    table[place] = guard._address(guard._library(), "mju_error")
    assert torch.equal(simulator.rollout(state, ctrl).qpos, expected)


def test_a_nan_lane_never_reaches_a_collider(cylinder_mesh):
    (table, place), (simulator, state, ctrl, _) = cylinder_mesh, moving_heap()
    backend = simulator._engine.backend
    (context,), seen = backend._inputs._per_thread.contexts, []

    @ctypes.CFUNCTYPE(ctypes.c_int)
    def collider():
        seen.append(context._data.geom_xpos.sum() + context._data.geom_xmat.sum())
        return 0

    table[place], ctrl[1] = ctypes.cast(collider, ctypes.c_void_p).value, np.nan
    assert simulator.rollout(state, ctrl).failed.tolist() == [False, True, False]
    assert len(seen) >= 5 and np.isfinite(seen).all()


def test_another_process_runs_the_cached_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr("zoplan.physics.compiled.backend.host_target", host_target)  # optimised
    expected = moving_heap(HEAP)[-1]
    (tmp_path / "heap.xml").write_text(HEAP)
    program = (
        "import numpy, zoplan; from zoplan.physics.compiled import compile_process;"
        "compile_process.compile_kernel = None;"
        "state, ctrl = zoplan.State(qvel=[1e-3] * 12), numpy.zeros((3, 5, 2));"
        "print(zoplan.Simulator('heap.xml', 'compiled').rollout(state, ctrl).qpos.tolist())"
    )
    assert any(cache.cache_folder().iterdir())
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output.strip() == str(expected.tolist())


def test_a_kernel_does_not_grow_with_a_mesh():
    def code(sides):
        spec = mujoco.MjSpec.from_string(HEAP)
        spec.mesh("rock").uservert = prism(sides).ravel()
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[1, 1, 1])
        return compile_kernel(Description(spec.compile()), KernelSpec(), host_target())

    assert len(code(1024)) < 1.1 * len(code(7))
