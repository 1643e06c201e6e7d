"""The noslip pass against `mj_step`."""

import copy

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from tests.physics.compiled import features
from tests.physics.compiled.random_models import visited_states
from tests.physics.compiled.test_features import with_features
from zoplan.app.doctor import step_errors
from zoplan.physics.model.state import data_at

# The geoms' numbers, their types and their condims all suggest another order than MuJoCo's.
PILE = """
<mujoco><option cone="{cone}" noslip_iterations="2" tolerance="1e-12" gravity="2 1 -9"/>
  <worldbody><geom type="plane" size="5 5 1" condim="1" friction=".6 .02 .01"/>
    <body pos="0 0 .05"><freejoint/><geom size=".05" pos="-.4 0 0"/>
      <geom type="box" size=".3 .2 .05" condim="4"/><geom size=".05" pos=".4 0 0"/>
    </body>
    <body pos="-.1 0 .15"><freejoint/>
      <geom type="capsule" size=".05 .08" euler="90 0 0" condim="6" friction=".8 .02 .01"/>
      <geom size=".051" pos="-.1 0 0"/>
    </body>
    <body pos="0 0 .15"><freejoint/><geom size=".052" priority="1"/></body>
    <body pos="1 0 .05"><freejoint/><geom size=".05"/></body>
    {extra}
  </worldbody>
</mujoco>"""
# A pair without a closed form makes the compiler link bodies instead of giving contacts rows.
FAR_BOX = '<geom type="box" size=".1 .1 .1" pos="4 4 1"/>'


def effects(model, states):
    """How far noslip changes MuJoCo's own step from each state."""
    plain, found = copy.copy(model), []
    plain.opt.noslip_iterations = 0
    for state in states:
        ends = [data_at(each, state) for each in (model, plain)]
        for each, data in zip((model, plain), ends, strict=True):
            mujoco.mj_step(each, data)
        found.append(np.abs(ends[0].qvel - ends[1].qvel).max())
    return np.array(found)


def assert_agrees(model, states):
    assert np.quantile(effects(model, states), 0.7) > 1e-3
    errors = step_errors(model, states)
    assert np.median(errors) < 5e-6
    assert np.quantile(errors, 0.95) < 1e-4


def sliding_states(model, count=40):
    random, data, states = np.random.default_rng(0), mujoco.MjData(model), []
    for number in range(count):
        if number % 10 == 0:
            mujoco.mj_resetData(model, data)
        data.qvel += random.normal(0, 0.02, model.nv)
        mujoco.mj_step(model, data, 5)
        states.append(zoplan.State.from_data(data))
    return states


@pytest.mark.parametrize(
    ("cone", "extra"), [("pyramidal", FAR_BOX), ("elliptic", "")], ids=["links", "rows"]
)
def test_sweeps_that_have_not_converged(cone, extra):
    model = from_xml(PILE.format(cone=cone, extra=extra))
    assert_agrees(model, sliding_states(model))


def test_one_sweep_over_a_box_on_a_box():
    box = '<body pos="-.02 .11 .129"><freejoint/><geom type="box" size=".05 .03 .03"/></body>'
    model = from_xml(PILE.format(cone="pyramidal", extra=box))
    model.opt.noslip_iterations = 1
    assert_agrees(model, sliding_states(model))


@pytest.mark.parametrize(
    ("seed", "mix"),
    [
        (3, [features.friction_loss, features.couplings, features.implicit_fast]),
        (5, [features.friction_loss, features.elliptic_cones, features.spin_and_roll]),
    ],
    ids=["implicit", "elliptic"],
)
def test_random_robots(seed, mix):
    model = with_features(seed, mix)
    model.opt.noslip_iterations = 4
    assert_agrees(model, visited_states(model, seed, 60))


def chains():
    """Two like arms with dry friction. One is geared to a heavy wheel, and so stops sooner."""
    link = '<body pos=".2 0 0"><joint {} frictionloss="90"/><geom size=".1" pos=".2 0 0"/>'
    arms = "".join(
        link.format(f'name="{name}"') + link.format("") * 3 + "</body>" * 4 for name in "ab"
    )
    return from_xml(f"""
    <mujoco><option noslip_iterations="30" noslip_tolerance=".01" tolerance="1e-12"/>
      <default><geom contype="0"/><joint axis="0 1 0"/></default>
      <worldbody>{arms}<body><joint name="wheel"/><geom size="2"/></body></worldbody>
      <equality><joint joint1="b" joint2="wheel"/></equality>
      <actuator><motor joint="a"/></actuator>
    </mujoco>""")


@pytest.mark.parametrize("islands", [True, False])
def test_each_island_stops_when_mujoco_stops_it(islands):
    model = chains()
    model.opt.disableflags = 0 if islands else mujoco.mjtDisableBit.mjDSBL_ISLAND
    assert_agrees(model, sliding_states(model))


def test_each_lane_stops_by_itself():
    model, ctrl = chains(), np.linspace(-30, 30, 16).reshape(16, 1, 1)
    ctrl[3] = np.nan
    state = sliding_states(model)[-1]
    ours, truth = (zoplan.Simulator(model, b).rollout(state, ctrl) for b in ("compiled", "mujoco"))
    assert ours.failed.nonzero().ravel().tolist() == [3]
    np.testing.assert_allclose(ours.qvel[~ours.failed], truth.qvel[~ours.failed], atol=1e-5)
