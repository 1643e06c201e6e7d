"""Geoms that overlap deeply or share a centre, and options that change MuJoCo's colliders."""

import itertools

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled.collision.test_colliders import (
    contact_counts,
    touching_states,
    two_shapes,
)
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.app.doctor import step_errors
from zoplan.physics.compiled import support

SOLIDS = ("ellipsoid", "cylinder", "box")
SINKING = [("sphere", "ellipsoid"), *(("capsule", solid) for solid in SOLIDS)]
UPRIGHT = [1, 0, 0, 0]
LYING = [0.5**0.5, 0.5**0.5, 0, 0]


def placed(pos, quat):
    """The first geom is upright at the origin."""
    return zoplan.State(qpos=[0, 0, 0, *UPRIGHT, *pos, *quat])


@pytest.mark.parametrize("shapes", SINKING, ids="-".join)
def test_a_sphere_or_a_capsule_deep_in_a_solid(shapes):
    model = two_shapes(shapes)
    random = np.random.default_rng(0)
    states = [placed(random.normal(0, 0.06, 3), random.normal(size=4)) for _ in range(100)]
    assert contact_counts(model, states).mean() > 0.9
    assert np.quantile(step_errors(model, states), 0.95) < 2e-3


def test_a_rod_is_stopped_by_a_wall_that_is_thinner_than_it_sinks():
    model = from_xml("""
    <mujoco><option gravity="0 0 0"/><worldbody><geom type="box" size=".01 1 1" pos=".3 0 0"/>
      <body><freejoint/><geom type="capsule" size=".01 .1" euler="80 0 20"/></body>
    </worldbody></mujoco>""")
    data = mujoco.MjData(model)
    data.qvel[0] = 2.4
    traj = zoplan.Simulator(model, "compiled").rollout(data, np.zeros((1, 150, 0)))
    mujoco.mj_step(model, data, 150)
    assert data.qpos[0] < 0.3
    np.testing.assert_allclose(traj.qpos[0, -1], data.qpos, atol=1e-3)


@pytest.mark.parametrize(
    "shapes",
    [("capsule", "capsule"), *(("sphere", s) for s in ("sphere", "capsule", "cylinder", "box"))],
    ids="-".join,
)
def test_centres_that_coincide_and_axes_that_cross(shapes):
    model = two_shapes(shapes)
    places = ([0, 0, 0], [0, 0, 0.02], [0, -0.03, 0])
    states = [placed(*pose) for pose in itertools.product(places, (UPRIGHT, LYING))]
    assert step_errors(model, states).max() < 1e-4


@pytest.mark.parametrize("shape", ["sphere", "capsule"])
def test_in_a_planar_model_such_centres_get_a_normal_out_of_the_plane(shape):
    model = from_xml(f"""<mujoco><worldbody><geom type="capsule" size=".05 .2" euler="0 70 0"/>
      <body><joint type="slide" axis="1 0 0"/><joint type="slide"/><joint axis="0 1 0"/>
        <geom type="{shape}" size=".04 .1"/></body></worldbody></mujoco>""")
    poses = [[0, 0, 0], [0, 0, 0.5], [0.02, 0.06, 0.2], [0, 0.16, 0], [0.05, -0.09, 1.2]]
    states = [zoplan.State(qpos=pose, qvel=[0.3, -0.2, 1]) for pose in poses]
    assert step_errors(model, states).max() < 1e-4
    simulators = [zoplan.Simulator(model, name) for name in ("compiled", "mujoco")]
    together, truth = (each.rollout(states, np.zeros((5, 1, 0))).qvel for each in simulators)
    np.testing.assert_allclose(together, truth, atol=1e-4)


@pytest.mark.parametrize("angle", [0, 5e-5, 2e-4, np.pi])
def test_parallel_capsules_touch_at_both_ends_of_their_overlap(angle):
    model = two_shapes(("capsule", "capsule"))
    quat = [np.cos(angle / 2), 0, np.sin(angle / 2), 0]
    states = [placed([0.08, 0, height], quat) for height in np.linspace(-0.34, 0.34, 12)]
    assert set(contact_counts(model, states)) == {1 if angle == 2e-4 else 2}
    assert step_errors(model, states).max() < 1e-4


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("disableflags", mujoco.mjtDisableBit.mjDSBL_NATIVECCD.value),
        ("ccd_iterations", 3),
        ("ccd_tolerance", 1e-2),
    ],
)
def test_options_that_change_what_mujocos_search_finds(option, value):
    model = two_shapes(("capsule", "cylinder"))
    states = touching_states(model, 60)
    setattr(model.opt, option, value)
    assert np.quantile(step_errors(model, states), 0.9) < 1e-3


def test_a_capsule_that_lies_exactly_along_a_box():
    model = two_shapes(("capsule", "box"))
    heights = np.linspace(-0.1, 0.1, 40)
    assert_agrees(model, [placed([0.165, 0.03, height], UPRIGHT) for height in heights])


@pytest.mark.parametrize("shapes", SINKING, ids="-".join)
def test_a_pair_that_may_sink_is_refused_where_mujocos_collider_cannot_be_called(
    shapes, monkeypatch
):
    monkeypatch.setattr(support, "can_call_colliders", lambda: False)
    with pytest.raises(zoplan.UnsupportedModelError, match="-".join(shapes)):
        zoplan.Simulator(two_shapes(shapes), "compiled")
