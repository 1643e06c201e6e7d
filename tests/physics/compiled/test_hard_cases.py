"""Ordinary models on which float32, or a shortcut of the compiler, would part from MuJoCo."""

import mujoco
import numpy as np
import pytest

import zoplan
from benchmarks.common import episode_states
from tests.models import from_xml
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.physics.compiled.verify import converged
from zoplan.physics.model.state import data_at


def model_of(world, option="", rest=""):
    return from_xml(f"<mujoco><option {option}/><worldbody>{world}</worldbody>{rest}</mujoco>")


def assert_follows(model, state, steps, tolerance=1e-3):
    """The compiled back end ends where `mj_step` does. Returns its kernel."""
    simulator = zoplan.Simulator(model, "compiled", threads=1)
    traj = simulator.rollout(state, np.zeros((1, steps, model.nu)))
    exact = converged(model)
    data = data_at(exact, state)
    mujoco.mj_step(exact, data, steps)
    np.testing.assert_allclose(traj.qpos[0, -1], data.qpos, atol=tolerance)
    np.testing.assert_allclose(traj.qvel[0, -1], data.qvel, atol=10 * tolerance)
    (kernel,) = simulator._engine.backend._kernels.values()
    return kernel


@pytest.mark.parametrize(("ends", "speed"), [("-.3 1e10", -0.9), ("-1e7 .31", 0.9)])
@pytest.mark.parametrize("limited", ["joint", "tendon"])
def test_a_limit_holds_however_far_its_other_end_is(ends, speed, limited):
    ranges = {name: f'range="{ends}"' * (name == limited) for name in ("joint", "tendon")}
    joint = f'<joint name="j" type="slide" axis="1 0 0" {ranges["joint"]}/>'
    tendon = f'<tendon><fixed {ranges["tendon"]}><joint joint="j" coef="1"/></fixed></tendon>'
    model = model_of(f'<body>{joint}<geom size=".1"/></body>', rest=tendon)
    assert not assert_follows(model, zoplan.State(qvel=[speed]), 300).spec.is_double


def test_a_joint_that_starts_on_its_limit_is_free_for_one_step_as_in_mujoco():
    model = model_of('<body><joint type="slide" range="0 1"/><geom size=".1"/></body>')
    starts = [zoplan.State(qpos=[height], qvel=[-1.0]) for height in (0.3, 0.0)]
    traj = zoplan.Simulator(model, "compiled").rollout(starts, np.zeros((2, 1, 0)))
    np.testing.assert_allclose(traj.qvel[:, 0, 0], -1 - 9.81 * 0.002, atol=1e-6)


_PUCK = """<geom type="plane" size="5 5 1" {0}/>
<body pos="0 0 .05"><freejoint/><geom type="box" size=".15 .1 .05" {0}/></body>"""


@pytest.mark.parametrize(
    ("surface", "option", "care"),
    [
        ('friction=".003"', "", "is_double"),
        ('solimp=".9999 .9999 .001"', 'cone="elliptic" impratio="50"', "is_double"),
        ('friction=".01"', "", "refines"),
        ('friction=".01"', 'noslip_iterations="2"', "is_double"),
        ('friction=".3"', "", None),
        ('condim="1" friction="0"', "", None),
    ],
    ids=["ice", "hard", "wet", "wet with noslip", "wood", "condim 1"],
)
def test_slippery_and_hard_contacts_get_more_care_and_no_others_do(surface, option, care):
    state = zoplan.State(qpos=[0, 0, 0.06, 1, 0.02, 0.01, 0], qvel=[0.8, 0.2, 0, 0, 0, 2])
    kernel = assert_follows(model_of(_PUCK.format(surface), option), state, 150, 3e-3)
    assert (kernel.spec.refines, kernel.spec.is_double) == (care == "refines", care == "is_double")


@pytest.mark.parametrize(("cone", "impedance", "friction"), [(0, 0.95, 0.01), (1, 0.9999, 1.0)])
def test_corrections_keep_a_robot_on_stiff_contacts_exact_in_float32(cone, impedance, friction):
    model, states = episode_states("cheetah-run", 100)
    model = converged(model)
    model.opt.cone, model.opt.impratio = cone, 1 + 9 * cone
    model.geom_solimp[:, :2], model.geom_friction[:, 0] = impedance, friction
    spec = assert_follows(model, zoplan.State(), 1).spec
    assert spec.refines and not spec.is_double
    assert_agrees(model, states)


def test_a_box_without_friction_keeps_its_speed_and_its_spin():
    simulator = zoplan.Simulator(model_of(_PUCK.format('friction="0"')), "compiled")
    traj = simulator.rollout(zoplan.State(qvel=[0.8, 0.2, -0.3, 0, 0, 2]), np.zeros((1, 500, 0)))
    np.testing.assert_allclose(traj.qvel[0, -1], [0.8, 0.2, 0, 0, 0, 2], atol=5e-3)


def test_a_cart_rolls_on_two_wheels_and_a_frictionless_caster():
    wheel = '<body pos=".1 {} 0"><joint axis="0 1 0"/><geom size=".05"/></body>'
    model = model_of(f"""<geom type="plane" size="5 5 1"/>
    <body pos="0 0 .05"><freejoint/><geom size=".03" mass="3"/>
      <geom size=".05" pos="-.2 0 0" friction="0" priority="1"/>
      {wheel.format(0.15)}{wheel.format(-0.15)}
    </body>""")
    assert_follows(model, zoplan.State(qvel=[0.5, 0, 0, 0, 0, 0, 14, 6]), 200, 3e-3)


def test_a_sample_on_ice_gets_float64_though_the_model_is_not():
    model = model_of(_PUCK.format('friction="1"'))
    state, ctrl = zoplan.State(qvel=[1, 0, -0.2, 0, 0, 1]), np.zeros((2, 100, 0))
    parameters = {"geom_friction": np.multiply.outer([1e-3, 1], model.geom_friction)}
    ours, truth = (
        zoplan.Simulator(converged(model), backend).rollout(state, ctrl, parameters=parameters).qpos
        for backend in ("compiled", "mujoco")
    )
    np.testing.assert_allclose(ours, truth, atol=3e-3)


@pytest.mark.parametrize(
    "world",
    [
        """<site name="a" pos=".1 0 .6"/><body><site name="b"/><geom size=".1"/>
        <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/></body>""",
        """<body><joint type="slide" axis="1 0 0"/><geom size=".06"/><site name="a"/></body>
        <body pos=".6 0 0"><joint axis="0 1 0"/><geom size=".06"/><site name="b"/></body>""",
    ],
    ids=["two slides of one body", "two trees"],
)
def test_implicitfast_drops_the_derivatives_that_mujoco_drops(world):
    cable = '<tendon><spatial damping="200"><site site="a"/><site site="b"/></spatial></tendon>'
    model = model_of(world, 'integrator="implicitfast"', cable)
    assert_follows(model, zoplan.State(qpos=[-0.4, 0.2], qvel=[1, -0.5]), 3, 1e-5)


def test_a_quaternion_of_zeros_is_no_rotation():
    model = model_of("""<body mocap="true"><geom type="box" size=".3 .3 .1"/></body>
    <body><freejoint/><geom size=".1" pos=".05 0 0"/>
      <body pos="0 0 .3"><joint type="ball"/><geom size=".05" pos=".1 0 0"/></body></body>""")
    qpos = np.zeros(model.nq)
    qpos[2] = 0.198
    assert_follows(model, zoplan.State(qpos=qpos, mocap_quat=np.zeros((1, 4))), 20)


@pytest.mark.parametrize("callback", ["passive", "control"])
def test_a_callback_that_is_set_after_compiling_is_noticed(callback):
    model = model_of('<body><joint type="slide"/><geom size=".1"/></body>')
    simulator, ctrl = zoplan.Simulator(model, "compiled"), np.zeros((1, 50, 0))
    simulator.rollout(zoplan.State(), ctrl)
    install = getattr(mujoco, f"set_mjcb_{callback}")
    install(lambda model, data: None)
    try:
        with pytest.raises(zoplan.UnsupportedModelError, match=f"the {callback} callback"):
            simulator.rollout(zoplan.State(), ctrl)
    finally:
        install(None)
