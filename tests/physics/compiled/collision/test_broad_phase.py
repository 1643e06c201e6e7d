"""The broad phase remembers what was apart, so it takes whole rollouts to test it."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.features import add_mesh
from zoplan.physics.compiled import compile_process
from zoplan.physics.compiled.collision import detection, workspace

_GEOM = mujoco.mjtGeom
KINDS = [
    getattr(_GEOM, f"mjGEOM_{n}") for n in ("SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER", "BOX")
]


def tumblers(seed):
    """Three weightless clumps of every kind of geom, which springs draw into a still thicket."""
    random, spec = np.random.default_rng(seed), mujoco.MjSpec()
    spec.option.gravity, spec.option.timestep = [0, 0, 0], 0.004
    bodies = [spec.worldbody.add_body(pos=0.9 * axis) for axis in np.eye(3)]
    for body in (spec.worldbody, *bodies):
        for number in range(11):
            pose = {"pos": random.normal(0, 0.12, 3), "quat": random.normal(size=4)}
            if number < 2:
                add_mesh(random, spec, body, **pose)
            else:
                body.add_geom(type=KINDS[number % 5], size=random.uniform(0.03, 0.08, 3), **pose)
    for number, body in enumerate(bodies):
        joint = body.add_freejoint(name=f"j{number}")
        for gear in (np.r_[-body.pos * 400, 0, 0, 0], np.r_[0, 0, 0, random.normal(0, 6, 3)]):
            spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_JOINT, target=joint.name, gear=gear)
    return spec.compile()


@pytest.mark.parametrize("away", [0, 1000])
def test_every_step_of_a_rollout_has_mujocos_contacts(away):
    model = tumblers(0)
    model.geom_pos[model.geom_bodyid == 0, 0] += away
    mujoco.mj_setConst(model, data := mujoco.MjData(model))
    start = model.qpos0 + away * np.tile(np.eye(7)[0], 3)
    random = np.random.default_rng(0)
    ctrl = np.repeat(random.uniform(0, 1, (16, 5, model.nu)), 30, axis=1)
    state = zoplan.State(qpos=start, qvel=random.normal(0, [0.1] * 3 + [4] * 3, (3, 6)).ravel())
    traj = zoplan.Simulator(model, "compiled").rollout(state, ctrl)
    qpos, qvel = traj.qpos.double().numpy(), traj.qvel.double().numpy()
    if away:  # positions come back in float32, so they are integrated here
        for sample in range(16):
            here = start.copy()
            for step in range(150):
                mujoco.mj_integratePos(model, here, qvel[sample, step], model.opt.timestep)
                qpos[sample, step] = here
    errors, pairs = [], set()
    for sample, step in np.ndindex(16, 149):
        data.qpos, data.qvel, data.ctrl = (
            qpos[sample, step],
            qvel[sample, step],
            ctrl[sample, step + 1],
        )
        mujoco.mj_step(model, data)
        if data.ncon:
            pairs |= set(map(tuple, data.contact.geom))
            errors.append(
                np.abs(data.qvel - qvel[sample, step + 1]).max() / max(1, np.abs(data.qvel).max())
            )
    assert len(errors) > 500 and len(pairs) > 30
    assert np.median(errors) < 2e-5 and np.quantile(errors, 0.99) < 1e-3
    assert max(errors) < 1e-2  # a missed contact gives ten times as much


def test_a_still_geom_is_moved_without_compiling(monkeypatch):
    model = from_xml("""
    <mujoco><worldbody><geom name="table" type="cylinder" size="1 .1" pos="0 0 -5"/>
      <body><freejoint/><geom type="box" size=".1 .1 .1"/></body>
    </worldbody></mujoco>""")
    simulator, ctrl = zoplan.Simulator(model, "compiled"), np.zeros((1, 200, 0))
    assert simulator.rollout(zoplan.State(), ctrl).qpos[0, -1, 2] < -0.7
    monkeypatch.setattr(compile_process, "compile_kernel", None)
    model.geom("table").pos[2] = -0.25
    assert simulator.rollout(zoplan.State(), ctrl).qpos[0, -1, 2] == pytest.approx(-0.05, abs=2e-3)


@pytest.mark.parametrize(
    "support", ['type="plane" size="1 1 1"', 'type="box" size="1 1 {0}" pos="0 0 -{0}"']
)
def test_a_body_exactly_on_its_support_touches_it_if_it_does_in_mujoco(support):
    shapes = [
        'type="box" size=".1 .1 {}"',
        'size="{}"',
        'type="cylinder" size=".1 {}"',
    ]
    heights = [0.025, 0.05, 0.1]
    bodies = "".join(
        f'<body pos="{x / 2 - 0.5} {y / 2 - 0.5} {z}"><freejoint/><geom {shape.format(z)}/></body>'
        for x, shape in enumerate(shapes)
        for y, z in enumerate(heights)
    )
    model = from_xml(
        f"<mujoco><worldbody><geom {support.format(0.25)}/>{bodies}</worldbody></mujoco>"
    )
    mujoco.mj_step(model, data := mujoco.MjData(model))
    found = zoplan.Simulator(model, "compiled").rollout(zoplan.State(), np.zeros((1, 1, 0)))
    falls = np.isclose(data.qvel[2::6], -9.81 * model.opt.timestep)
    assert falls.any() and falls.all() == ("plane" in support)
    np.testing.assert_allclose(found.qvel[0, 0], data.qvel, atol=2e-5)


def test_a_sample_with_more_contacts_than_there_is_room_for_fails(monkeypatch):
    for module in (detection, workspace):
        monkeypatch.setattr(module, "MAX_CONTACTS", 6)
    monkeypatch.setattr(compile_process, "verify", lambda *_: None)
    monkeypatch.setattr(compile_process.cache, "store", lambda *_: None)
    box = '<body pos="{} 0 .1"><freejoint/><geom type="box" size=".1 .1 .101"/></body>'
    table = '<geom type="box" size="1 1 .5" pos="0 0 -.5"/>'
    model = from_xml(
        f"<mujoco><worldbody>{table}{box.format(0)}{box.format(0.5)}</worldbody></mujoco>"
    )
    simulator, lifted = zoplan.Simulator(model, "compiled"), model.qpos0 + np.eye(14)[2]
    crowded = simulator.rollout(zoplan.State(), np.zeros((1, 2, 0)))
    assert crowded.failed.all() and crowded._out_of_room.all()
    assert not simulator.rollout(zoplan.State(qpos=lifted), np.zeros((1, 1, 0))).failed.any()
    diverged = simulator.rollout(zoplan.State(qpos=lifted, qvel=[9e9] * 12), np.zeros((1, 2, 0)))
    assert diverged.failed.all() and not diverged._out_of_room.any()


def test_the_mujoco_back_end_tells_which_samples_ran_out_of_room():
    studs = "".join(f'<geom type="box" size=".01 .01 .01" pos="{x / 10} 0 0"/>' for x in range(60))
    model = from_xml(f"""
    <mujoco><size memory="100K"/><worldbody><geom type="plane" size="1 1 1"/>
      <body><joint type="slide" axis="0 0 1"/>{studs}</body>
    </worldbody></mujoco>""")
    states = [zoplan.State(qpos=[0.009]), zoplan.State(qpos=[1.0])]
    traj = zoplan.Simulator(model, "mujoco").rollout(states, np.zeros((2, 1, 0)))
    assert traj.failed.tolist() == traj._out_of_room.tolist() == [True, False]
