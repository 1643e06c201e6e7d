"""Samples with their own starts, parameters and feedback, each against a loop over `mj_step`."""

import copy
from dataclasses import replace

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import ARM, from_xml
from tests.physics.compiled.random_models import visited_states
from tests.physics.compiled.test_features import mixed
from zoplan.physics.compiled import compile_process
from zoplan.physics.model.parameters import FIELDS, is_primitive
from zoplan.physics.model.state import data_at

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "mujoco"])
SCENE = """
<mujoco><option timestep=".004"/><worldbody>
  <geom type="plane" size="5 5 1"/>
  <body name="anchor" mocap="true" pos="0 0 1"/>
  <body name="box" pos="0 0 .5"><freejoint/><geom type="box" size=".1 .07 .05"/>
    <body name="arm" pos=".2 0 0"><joint name="ball" type="ball" damping=".1"/>
      <geom type="capsule" size=".03" fromto="0 0 0 .2 0 0"/>
      <body name="tip" pos=".25 0 0"><joint name="slide" type="slide" axis="1 0 0" damping="1"/>
        <geom size=".04"/></body></body></body>
</worldbody>
<equality><connect body1="box" body2="anchor" anchor="0 0 .1" solref=".1 1"/></equality>
<actuator><motor joint="ball" gear="0 1 0" ctrlrange="-1 1"/>
  <general joint="slide" dyntype="filter" dynprm=".05"/></actuator></mujoco>"""
SHAPES = ('size=".05"', 'type="capsule" size=".04 .05"', 'type="box" size=".06 .05 .04"')
OTHER_SHAPES = ('type="cylinder" size=".05 .04"', 'type="ellipsoid" size=".06 .05 .04"')


def stepped(model, state, ctrl):
    data, rows = data_at(model, state), []
    for data.ctrl in ctrl:
        mujoco.mj_step(model, data)
        rows.append(np.concatenate([data.qpos, data.qvel]))
    return np.array(rows), data


def own_model(model, parameters, sample):
    model = copy.copy(model)
    for name, values in parameters.items():
        getattr(model, name)[:] = values[sample]
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def random_parameters(model, fields, samples, seed):
    random, chosen = np.random.default_rng(seed), {}
    for name in fields:
        nominal = getattr(model, name)
        shape = (samples, *nominal.shape)
        values = nominal * random.uniform(0.8, 1.25, shape)
        if name.endswith(("armature", "damping", "frictionloss", "stiffness")):
            values += random.uniform(0, 0.05, shape) * (random.random(shape) < 0.5)
        elif "solimp" in name:
            values[..., :2] = np.sort(random.uniform(0.7, 0.98, values[..., :2].shape))
            values[..., 4] = random.choice([1, 2, 2.7], shape[:-1])
        elif name in ("body_ipos", "body_iquat"):
            values = nominal + random.normal(0, 0.02, shape) * (model.body_simple == 0)[:, None]
            if name == "body_iquat":
                values /= np.linalg.norm(values, axis=-1, keepdims=True)
        elif name == "geom_size":
            values = np.where(is_primitive(model.geom_type)[:, None], values, nominal)
        chosen[name] = values
    return chosen


def step_errors(simulator, states, parameters):
    """The relative error in qvel after one step, and how far the parameters have moved it."""
    model = simulator.model
    ctrl = np.array([state.ctrl for state in states])[:, None]
    found = simulator.rollout(states, ctrl, parameters=parameters).qvel[:, 0].numpy()
    truth, nominal = (
        np.array([stepped(of(n), s, ctrl[n])[1].qvel for n, s in enumerate(states)])
        for of in (lambda n: own_model(model, parameters, n), lambda n: model)
    )
    scale = np.maximum(1, np.abs(truth))
    return (np.abs(found - truth) / scale).max(axis=1), (np.abs(nominal - truth) / scale).max(
        axis=1
    )


def varied_states(model, count):
    random, states = np.random.default_rng(0), []
    for _ in range(count):
        qpos = model.qpos0 + random.normal(0, 0.1, model.nq)  # its quaternions are not unit
        qvel, act = random.normal(size=model.nv), random.normal(size=model.na)
        states.append(zoplan.State(time=random.random(), qpos=qpos, qvel=qvel, act=act))
    return states


@BACKENDS
def test_each_sample_starts_from_all_of_its_own_state(backend):
    model, random = from_xml(SCENE), np.random.default_rng(1)
    states = varied_states(model, 21)
    states[2] = replace(states[2], qfrc_applied=random.normal(size=model.nv))
    states[3] = replace(states[3], xfrc_applied=random.normal(size=(model.nbody, 6)))
    states[4] = replace(states[4], eq_active=[0])
    states[5] = replace(states[5], mocap_pos=[0.3, 0, 1.2])
    away = np.eye(model.nq)[0] * 5000
    states[6] = replace(states[6], qpos=states[6].qpos + away, mocap_pos=[5000, 0, 1])
    ctrl = random.uniform(-1, 1, (21, 10, model.nu))
    traj = zoplan.Simulator(model, backend).rollout(states, ctrl)
    for n, state in enumerate(states):
        truth, data = stepped(model, state, ctrl[n])
        np.testing.assert_allclose(traj.qpos[n], truth[:, : model.nq], rtol=0, atol=2e-5)
        assert traj.time[n, -1] == pytest.approx(data.time)
        np.testing.assert_array_equal(traj.initial.qpos[n, 0], state.qpos)
        mujoco.mj_forward(model, data)
        for body in ("tip", "anchor"):  # these were not recorded
            found = traj.body(body).pos[n, -1]
            np.testing.assert_allclose(found, data.body(body).xpos, rtol=0, atol=2e-5)


@BACKENDS
def test_mocap_motions_follow_each_start_s_own_time(backend):
    model = from_xml(SCENE)
    states, ctrl = varied_states(model, 3), np.zeros((3, 8, model.nu))
    simulator, motion = zoplan.Simulator(model, backend), {"anchor": lambda t: [t, 0, 1]}
    traj = simulator.rollout(states, ctrl, mocap=motion)
    for n, state in enumerate(states):
        alone = zoplan.Simulator(model, "mujoco").rollout(state, ctrl[:1], mocap=motion)
        np.testing.assert_allclose(traj.qpos[n], alone.qpos[0], atol=2e-5)
        np.testing.assert_allclose(traj.body("anchor").pos[n, :, 0], traj.time[n], atol=1e-6)


@pytest.mark.parametrize(("seed", "backend"), [(0, "mujoco"), *((s, "compiled") for s in (0, 3))])
def test_every_parameter_differs_in_every_sample(seed, backend, monkeypatch):
    model = mixed(seed)
    states, simulator = visited_states(model, seed), zoplan.Simulator(model, backend)
    for draw, count in enumerate((len(states), len(states) + 5)):
        parameters = random_parameters(model, FIELDS, count, draw)
        errors, effects = step_errors(simulator, (states * 2)[:count], parameters)
        assert np.median(errors) < 1e-4 and np.quantile(errors, 0.9) < 1e-3
        assert np.median(effects) > 1e-2
        monkeypatch.setattr(compile_process, "compile_kernel", None)  # new values compile nothing


@pytest.mark.parametrize(
    ("ground", "shapes"),
    [
        ('type="plane" size="9 9 1"', (*SHAPES, *OTHER_SHAPES)),
        ('type="box" size="9 9 1" pos="0 0 -1"', (*SHAPES, *OTHER_SHAPES)),
        ('type="hfield" hfield="hills"', (*SHAPES, OTHER_SHAPES[1])),
    ],
)
def test_sizes_reach_every_kind_of_collider(ground, shapes):
    bodies = "".join(
        f'<body pos="{k / 3 - 0.6} .02 .05" euler="20 30 0"><freejoint/><geom {shape}/></body>'
        for k, shape in enumerate(shapes)
    )
    model = from_xml(f"""<mujoco><asset>
      <hfield name="hills" nrow="3" ncol="3" size="1 1 .01 .1" elevation="0 1 0 1 0 1 0 0 1"/>
    </asset><worldbody><geom {ground}/>{bodies}</worldbody></mujoco>""")
    states = [zoplan.State(qvel=np.full(model.nv, 0.01), ctrl=np.zeros(0))] * 19
    parameters = random_parameters(model, ["geom_size"], 19, 0)
    parameters["geom_size"][:, 0] = model.geom_size[0]
    errors, effects = step_errors(zoplan.Simulator(model, "compiled"), states, parameters)
    assert np.quantile(errors, 0.9) < 1e-3 and np.median(effects) > 1e-2


def test_a_geom_that_grows_touches_one_that_was_out_of_its_reach():
    model = from_xml("""<mujoco><option gravity="0 0 0"/><worldbody>
      <body><joint/><geom name="a" size=".05" pos=".1 0 0"/></body>
      <body pos="0 .5 0"><joint/><geom size=".05" pos=".1 -.1 0"/></body></worldbody></mujoco>""")
    radii, ctrl = [[0.05, 0, 0], [0.4, 0, 0]], np.zeros((2, 5, 0))
    found, truth = (
        zoplan.Simulator(model, name).rollout(
            zoplan.State(), ctrl, parameters={"geom_size.a": radii}
        )
        for name in ("compiled", "mujoco")
    )
    assert not truth.qvel[0].any() and truth.qvel[1].any()
    np.testing.assert_allclose(found.qvel, truth.qvel, rtol=1e-4)


@BACKENDS
def test_named_parameters_for_more_samples_than_vary_can_draw(backend):
    model, masses = from_xml(ARM), np.linspace(0.2, 3, 700)
    parameters = {"body_mass.lower": masses, "dof_damping.elbow": masses[::-1]}
    ctrl = np.ones((700, 5, model.nu))
    traj = zoplan.Simulator(model, backend).rollout(zoplan.State(), ctrl, parameters=parameters)
    for n in (0, 333, 699):
        own = copy.copy(model)
        own.body("lower").mass, own.joint("elbow").damping = masses[n], masses[699 - n]
        mujoco.mj_setConst(own, mujoco.MjData(own))
        _, data = stepped(own, zoplan.State(), ctrl[n])
        mujoco.mj_forward(own, data)
        np.testing.assert_allclose(traj.qvel[n, -1], data.qvel, atol=1e-5)
        centre = data.body("upper").subtree_com
        np.testing.assert_allclose(traj.body("upper").subtree_com[n, -1], centre, atol=1e-6)


@BACKENDS
def test_feedback_acts_on_the_state_before_each_control(backend):
    model, random = from_xml(SCENE), np.random.default_rng(2)
    states, nq, nv = varied_states(model, 19), model.nq, model.nv
    ctrl = random.normal(0, 1, (19, 6, model.nu))
    gains = random.normal(0, 0.3, (6, model.nu, 2 * nv + model.na))
    reference = np.array([np.r_[s.qpos, s.qvel, s.act] for s in states[:6]])
    reference[2, 3:7] *= -1  # the same rotation
    simulator = zoplan.Simulator(model, backend)
    traj = simulator.rollout(states, ctrl, substeps=2, gains=gains, reference=reference)
    assert 0 < (traj.ctrl[..., 0].abs() == 1).float().mean() < 1
    for n, state in enumerate(states):
        data, error = data_at(model, state), np.empty(nv)
        for t in range(6):
            mujoco.mj_differentiatePos(model, error, 1.0, reference[t, :nq], data.qpos)
            errors = np.r_[error, np.r_[data.qvel, data.act] - reference[t, nq:]]
            data.ctrl = (ctrl[n, t] + gains[t] @ errors).clip([-1, -np.inf], [1, np.inf])
            np.testing.assert_allclose(traj.ctrl[n, t], data.ctrl, atol=3e-4)
            mujoco.mj_step(model, data, 2)
        np.testing.assert_allclose(traj.qpos[n, -1], data.qpos, atol=2e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": [zoplan.State()] * 3}, "3 states for 2 samples"),
        ({"parameters": {"body_mas": [1, 2]}}, "Did you mean 'body_mass'"),
        ({"parameters": {"body_mass.uper": [1, 2]}}, "Did you mean 'upper'"),
        ({"parameters": {"body_mass.upper": [1, 2, 3]}}, r"shape \[2\]"),
        ({"parameters": {"body_mass.upper": [1, -2]}}, "negative"),
        ({"parameters": {"body_mass.upper": [1, np.nan]}}, "finite"),
        ({"parameters": {"geom_size.floor": [[1, 2, 3]] * 2}}, "only for primitives"),
        ({"parameters": {"geom_size.ball": [[0, 0, 0]] * 2}}, "above zero"),
        ({"gains": np.zeros((3, 6))}, "both gains and reference"),
        ({"gains": np.zeros((3, 5)), "reference": np.zeros(6)}, r"\[4, 3, 6\]"),
    ],
)
def test_bad_input(arguments, message):
    arguments = {"state": zoplan.State(), "ctrl": np.zeros((2, 4, 3))} | arguments
    with pytest.raises(ValueError, match=message):
        zoplan.Simulator(from_xml(ARM), "mujoco").rollout(**arguments)


def test_the_centre_of_a_simple_body_is_refused_with_the_cure():
    text = '<mujoco><worldbody><body name="b" {}><freejoint/><geom size="1"/></body></worldbody>'
    zoplan.Simulator(from_xml(text.format('simple="false"') + "</mujoco>"), vary={"com": 0.1})
    with pytest.raises(ValueError, match=r"body 'b'.*simple=\"false\""):
        zoplan.Simulator(from_xml(text.format("") + "</mujoco>"), vary={"com": 0.1})
