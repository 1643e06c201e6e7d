"""Masses that were edited without `mj_setConst`."""

import numpy as np
import pytest

import zoplan
from tests.models import ARM, from_xml
from tests.physics.compiled.random_models import random_spec
from tests.physics.compiled.test_agreement import assert_agrees
from zoplan.physics.compiled.model.stale import has_stale_masses
from zoplan.physics.compiled.verify_states import visited_states

SIMPLE_BODIES = """
<mujoco><option integrator="{}"/><default><geom type="box" size=".1 .07 .05"/></default>
  <worldbody><geom type="plane" size="9 9 1" conaffinity="2"/>
    <body name="box" pos="0 0 .1"><freejoint/><geom contype="2" conaffinity="0"/></body>
    <body pos="1 0 1"><joint type="ball" stiffness="1"/><geom conaffinity="0"/></body>
    <body pos="2 0 1"><joint axis="0 1 0" stiffness="1"/><geom conaffinity="0"/></body>
    <body pos="3 0 1"><joint type="slide" damping="1"/><geom conaffinity="0"/></body>
  </worldbody>
</mujoco>
"""


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast"])
@pytest.mark.parametrize("factor", [0.3, 4])
def test_simple_bodies_move_as_in_mujoco(integrator, factor):
    model = from_xml(SIMPLE_BODIES.format(integrator))
    assert model.dof_simplenum.all()
    model.body_mass *= factor
    model.body_inertia *= factor
    assert_agrees(model, visited_states(model, 40))


def test_with_draws_of_which_one_is_the_model_itself():
    model = from_xml(SIMPLE_BODIES.format("Euler"))
    model.body_mass *= 2
    simulator = zoplan.Simulator(model, "compiled", vary={"mass.box": 0.5}, draws=3)
    assert not simulator.rollout(zoplan.State(), np.zeros((3, 1, 0))).failed.any()


def test_the_edit_is_named_where_it_makes_a_sensor_disagree():
    model = from_xml(ARM.replace("<sensor>", '<sensor><subtreecom name="com" body="upper"/>'))
    model.body("lower").mass *= 3
    with pytest.raises(zoplan.UnsupportedModelError, match=r"sensor 'com'.*without mj_setConst"):
        zoplan.Simulator(model, "compiled").rollout(
            zoplan.State(), np.zeros((1, 1, 3)), ["sensor.com"]
        )


def test_a_model_as_compiled_has_nothing_stale():
    models = [random_spec(seed).compile() for seed in range(12)]
    assert not any(map(has_stale_masses, [*models, from_xml(SIMPLE_BODIES.format("Euler"))]))
