"""Each sample against `mj_step` on its own draw of the model."""

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import ARM, from_xml
from tests.physics.compiled.random_models import visited_states
from tests.physics.compiled.test_features import mixed
from zoplan.physics.compiled import compile_process
from zoplan.tasks.suite.common.models import load_model

EVERYTHING = {"mass": 0.5, "friction": 0.7, "gain": 0.4, "damping": 0.8, "qpos": 0.003, "qvel": 0.1}
FURTHER = dict.fromkeys(["inertia", "armature", "stiffness", "frictionloss", "bias"], 0.5) | {
    "com": 0.02,
    "solref": 0.5,
    "solimp": 0.8,
    "size": 0.1,
}


def lane_errors(simulator, states, samples=19):
    """The relative error in qvel after a step, [states, samples], and how far the draws differ."""
    errors, spreads = [], []
    for state in states:
        found = simulator.rollout(state, np.tile(state.ctrl, (samples, 1, 1))).qvel[:, 0].numpy()
        truth = []
        for sample in range(samples):
            data = simulator.draw(sample, state)
            mujoco.mj_step(data.model, data)
            truth.append(data.qvel.copy())
        errors.append((np.abs(found - truth) / np.maximum(1, np.abs(truth))).max(axis=1))
        spreads.append(np.ptp(truth, axis=0).max())
    return np.array(errors), max(spreads)


@pytest.mark.parametrize("seed", range(4))
def test_random_robots_with_everything_drawn(seed):
    model = mixed(seed)
    simulator = zoplan.Simulator(model, "compiled", vary=EVERYTHING, draws=(3, 8, 19, 5)[seed])
    errors, spread = lane_errors(simulator, visited_states(model, seed)[::3])
    assert spread > 0.1 and np.median(errors, axis=0).max() < 1e-4
    assert np.quantile(errors, 0.95) < 1e-3


def with_every_parameter(spec):
    small_textures(spec)
    for joint in spec.joints[3:]:
        joint.stiffness[0], joint.frictionloss = 20, 2
    for actuator in spec.actuators:
        actuator.biastype, actuator.biasprm[1] = mujoco.mjtBias.mjBIAS_AFFINE, -0.01


def small_textures(spec):
    """`draw` copies the model, which would be mostly its sky."""
    for texture in spec.textures:
        texture.width, texture.height = 2, 12


@pytest.mark.parametrize("name", ["compiled", "mujoco"])
@pytest.mark.parametrize("kind", EVERYTHING | FURTHER)
def test_each_kind_alone(kind, name):
    model = load_model("hopper", with_every_parameter)
    simulator = zoplan.Simulator(model, name, vary={kind: (EVERYTHING | FURTHER)[kind]}, draws=3)
    errors, spread = lane_errors(simulator, visited_states(model, 0), samples=4)
    assert np.quantile(errors, 0.95) < min(2e-5, spread / 20)


def test_the_draws_are_what_was_asked_for():
    model = from_xml(ARM)
    vary = {"mass": 0.2, "mass.lower": (1, 3), "friction.floor": (0, 1), "qvel.elbow": 0.5}
    simulator = zoplan.Simulator(model, "mujoco", vary=vary, draws=4)
    datas = [simulator.draw(sample, zoplan.State()) for sample in range(4)]

    def factors(read):
        return sorted(read(data.model) / read(model) for data in datas)

    assert factors(lambda m: m.body("upper").mass[0]) == pytest.approx([0.85, 0.95, 1.05, 1.15])
    assert factors(lambda m: m.body("lower").inertia[1]) == pytest.approx([1.25, 1.75, 2.25, 2.75])
    assert factors(lambda m: m.geom("floor").friction[0]) == pytest.approx(np.arange(1, 8, 2) / 8)
    assert factors(lambda m: m.geom("ball").friction[0]) == [1] * 4
    assert np.std([data.qvel for data in datas], axis=0) == pytest.approx([0, 0, 0.43], abs=0.01)
    for data in datas:
        derived = data.model.dof_invweight0.copy()
        mujoco.mj_setConst(data.model, data)
        assert np.array_equal(derived, data.model.dof_invweight0)
        assert not np.allclose(derived, model.dof_invweight0)


def test_the_further_kinds_change_what_the_manual_says():
    model = from_xml(ARM)
    vary = {"size.ball": (2, 2), "solimp.floor": (0.5, 0.5), "solref.floor": (3, 3)}
    vary |= {"com.lower": (0.1, 0.1), "inertia.upper": (2, 2)}
    drawn = zoplan.Simulator(model, "mujoco", vary=vary).draw(0, zoplan.State()).model
    assert drawn.geom("ball").rbound == pytest.approx(2 * model.geom("ball").size[0])
    assert drawn.geom("floor").solimp == pytest.approx([0.95, 0.975, 0.001, 0.5, 2])
    assert drawn.geom("floor").solref == pytest.approx([0.06, 1])
    assert drawn.body("lower").ipos == pytest.approx(model.body("lower").ipos + 0.1)
    assert drawn.body("upper").inertia == pytest.approx(2 * model.body("upper").inertia)
    assert (drawn.body_mass == model.body_mass).all()


def test_derived_values_and_other_draws_with_the_same_kernel(monkeypatch):
    ctrl, record = np.ones((6, 20, 3)), ["body.upper.subtree_com"]
    for seed in range(2):
        own, truth = (
            zoplan.Simulator(from_xml(ARM), name, vary={"mass": 0.6}, draws=4, seed=seed)
            .rollout(zoplan.State(), ctrl, record)
            for name in ("compiled", "mujoco")
        )  # fmt: skip
        for body in ("upper", "world"):  # the second was not recorded
            found, expected = (traj.body(body).subtree_com for traj in (own, truth))
            np.testing.assert_allclose(found, expected, atol=1e-5)
        monkeypatch.setattr(compile_process, "compile_kernel", None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"masses": 0.1}}, "Did you mean 'mass'"),
        ({"vary": {"mass.uper": 0.1}}, "Did you mean 'upper'"),
        ({"vary": {"mass": 1.5}}, "pair of factors"),
        ({"vary": {"mass": (2, 1)}}, "high factor"),
        ({"vary": {"mass": {"upper": 0.1}}}, "in quotes"),
        ({"vary": {"qvel": -1}}, "deviation"),
        ({"vary": 0.2}, "table such as"),
        ({"draws": 10**6}, "from 1 to 256"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoplan.Simulator(from_xml(ARM), **arguments)
