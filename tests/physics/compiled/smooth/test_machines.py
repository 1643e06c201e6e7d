"""Actuators, tendons' armature, fluids and integrators against `mj_step`, in random mixtures."""

import functools
from dataclasses import replace

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled import features
from tests.physics.compiled.random_models import visited_states
from tests.physics.compiled.smooth import machines
from tests.physics.compiled.smooth.machines import driven_states, errors_of_a_step, machine
from tests.physics.compiled.test_agreement import assert_agrees
from tests.physics.compiled.test_features import with_features
from tests.physics.test_lanes import own_model, random_parameters, stepped
from zoplan.physics.compiled import compile_process

pytestmark = pytest.mark.filterwarnings("ignore:.*armature")  # MuJoCo's, about forked tendons
PARAMETERS = ("body_mass", "dof_armature", "dof_damping", "tendon_damping", "geom_size")
WHEEL = """
<mujoco><option integrator="implicitfast"/><worldbody><body>
  <joint name="j" type="{joint}"/><geom size=".05" pos="0 0 .01"/></body></worldbody>
  <actuator>{actuator}</actuator></mujoco>"""
MOTOR = '<dcmotor joint="j" resistance="1" motorconst=".1" {}/>'


def compiled(model):
    return zoplan.Simulator(model, "compiled", threads=1)


def assert_steps_agree(simulator, model, states, **arguments):
    for field, errors in errors_of_a_step(simulator, model, states, **arguments).items():
        largest = errors.max(axis=1, initial=0)
        assert np.median(largest) < 2e-5 and np.quantile(largest, 0.99) < 1e-3, field


def changed_parameters(model, seed):
    """One set of values. Half of the actuators keep their gain in proportion to their bias."""
    random, values = np.random.default_rng(seed), random_parameters(model, PARAMETERS, 1, seed)
    scales = random.uniform(0.95, 1.1, (model.nactuator, 1))
    for name in ("actuator_gainprm", "actuator_biasprm"):
        own = random.uniform(0.95, 1.05, getattr(model, name).shape)
        own[seed::2] = 1
        values[name] = (getattr(model, name) * scales * own)[None]
    return values


@pytest.mark.parametrize("seed", range(8))
def test_every_kind_under_every_integrator(seed):
    model = machine(seed, machines.INTEGRATORS[seed % 4])
    simulator, states = compiled(model), driven_states(model, seed)
    assert_steps_agree(simulator, model, states)
    # Only a longer rollout brings its own commands out of the delays.
    record = ["qvel", "act", *(f"sensor.{model.sensor(i).name}" for i in range(model.nsensor))]
    ctrl = np.array([state.ctrl for state in states[:6]])
    traj, truth = (
        simulator.rollout(states[0], ctrl[None], record),
        stepped(model, states[0], ctrl)[1],
    )
    np.testing.assert_allclose(traj.qvel[0, -1], truth.qvel, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(traj.act[0, -1], truth.act, rtol=1e-4, atol=1e-4)


def test_every_signature_of_inputs():
    kinds = [functools.partial(machines.dc_motor, inputs=each) for each in machines.MOTOR_INPUTS]
    kinds += [functools.partial(machines.pid, inputs=each) for each in machines.PID_INPUTS]
    model = machine(10, "implicit", kinds)
    assert_steps_agree(compiled(model), model, driven_states(model, 0))


def test_many_muscles_that_are_integrated_implicitly():
    tendons = ['tendon="chain"', 'tendon="along"'] * 9
    model = machine(
        11, "implicitfast", [functools.partial(machines.muscle, on=on) for on in tendons]
    )
    assert_steps_agree(compiled(model), model, driven_states(model, 0))


def test_parameters_of_each_sample():
    model = machine(12, "implicit")
    values = changed_parameters(model, 0)
    own = own_model(model, values, 0)
    assert_steps_agree(compiled(model), own, driven_states(own, 0), parameters=values)


def test_only_the_first_edit_compiles(monkeypatch):
    model = machine(15, "implicitfast", machines.KINDS)
    simulator = compiled(model)
    simulator.rollout(zoplan.State(), np.zeros((1, 1, model.nu)))
    for seed in range(2):
        for name, values in changed_parameters(model, seed).items():
            getattr(model, name)[:] = values[0]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        assert_steps_agree(simulator, model, driven_states(model, seed, 30))
        monkeypatch.setattr(compile_process, "compile_kernel", None)


def test_adhesion_and_tendon_armature_in_a_heap():
    def sticky_and_heavy(random, spec):
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICIT
        for tendon in spec.tendons:
            tendon.armature = 0.05
        for number, body in enumerate(spec.bodies[2::2]):
            body.name = body.name or f"sticky{number}"
            spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_BODY, target=body.name).gainprm[0] = 20
            for geom in body.geoms:
                geom.gap = 0.04

    def all_at_once(random, spec):
        for feature in (features.tendons, features.a_heap, sticky_and_heavy):
            feature(random, spec)

    model = with_features(0, [all_at_once])
    assert_agrees(model, visited_states(model, 0))


def test_a_geom_that_is_given_a_fluid_shape_later():
    model = from_xml(WHEEL.format(joint="ball", actuator=""))
    model.opt.density = 1000
    simulator, states = compiled(model), [zoplan.State(qvel=[30, 20, 10], ctrl=[])]
    for shape in (0, 1):
        model.geom_fluid[0, :6] = shape
        assert_steps_agree(simulator, model, states)


def test_a_muscle_s_strength_follows_the_size_of_what_it_wraps():
    model = from_xml("""
    <mujoco><worldbody><geom name="g" size=".05" contype="0"/><site name="a" pos="-.2 0 .02"/>
      <body><joint axis="0 1 0"/><geom size=".04" pos=".3 0 0" conaffinity="0"/>
        <site name="b" pos=".2 0 .02"/></body></worldbody>
      <tendon><spatial name="t"><site site="a"/><geom geom="g"/><site site="b"/></spatial></tendon>
      <actuator><muscle tendon="t" lengthrange=".3 .5"/></actuator></mujoco>""")
    values = {"geom_size": model.geom_size[None] * 1.5}
    own, states = own_model(model, values, 0), [zoplan.State(act=[1], ctrl=[1])]
    assert_steps_agree(compiled(model), own, states, parameters=values)


def test_cogging_after_many_turns():
    model = from_xml(
        WHEEL.format(joint="hinge", actuator=MOTOR.format('cogging="1 24 0" gear="9"'))
    )
    assert_agrees(model, [zoplan.State(qpos=[angle]) for angle in np.linspace(1000, 1001, 20)])


def test_a_damped_orientation_servo_with_a_limit_is_refused_where_mujoco_s_answer_jumps():
    servo = '<orientation joint="j" kp="3" kv=".0002" forcerange="0 1"/>'
    model, random = from_xml(WHEEL.format(joint="ball", actuator=servo)), np.random.default_rng(0)
    states = [zoplan.State(qvel=random.normal([1, -2, 0.5], 1e-9)) for _ in range(40)]
    states = [replace(state, ctrl=[1.0, 0.5, -0.25]) for state in states]
    answers = [stepped(model, state, [state.ctrl])[1].qvel for state in states]
    assert np.ptp(answers, axis=0).max() > 1e-3
    with pytest.raises(zoplan.UnsupportedModelError, match="orientation servo"):
        compiled(model)
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    assert_agrees(model, states)


@pytest.mark.parametrize(
    ("actuator", "entry", "message"),
    [
        (MOTOR.format('input="pos" controller="1"'), 5, "other activations"),
        ('<pid joint="j" slewmax="1"/>', 0, "other activations"),
        ('<muscle joint="j" lengthrange="0 1"/>', 4, "lmin"),
    ],
    ids=["motor", "pid", "muscle"],
)
def test_gains_that_mujoco_would_not_compile_are_refused(actuator, entry, message):
    model = from_xml(WHEEL.format(joint="hinge", actuator=actuator))
    gains = model.actuator_gainprm[None].copy()
    gains[0, 0, entry] = 2
    with pytest.raises(zoplan.UnsupportedModelError, match=message):
        compiled(model).rollout(
            zoplan.State(), np.zeros((1, 1, model.nu)), parameters={"actuator_gainprm": gains}
        )
