"""The self-check finds faults that a run from the reference pose would never meet."""

import numpy as np
import pytest

import zoplan
from tests.models import from_xml
from zoplan.physics.compiled import known_fields
from zoplan.physics.compiled.codegen.machine import host_target
from zoplan.physics.compiled.model_inputs import ModelInputs
from zoplan.planning.planner import tick_of

# Nothing here comes near a limit or another geom on its own.
SCENE = """
<mujoco><option gravity="0 0 0"/>
  <worldbody><geom name="post" type="capsule" size=".1 .2" pos="0 40 0" solref="{contact} 1"/>
    <body><joint name="rail" type="slide" range="-{low} {high}"/><geom size=".1"/></body>
    <body pos="5 0 0"><joint name="drum" type="slide"/><geom size=".1" contype="0" conaffinity="0"/>
    </body>
    <body pos="0 9 0"><joint type="slide" axis="0 1 0"/><geom name="ball" size=".1"/></body>
  </worldbody>
  <tendon><fixed name="rope" range="-50 {rope}"><joint joint="drum" coef="1"/></fixed></tendon>
  <actuator><motor joint="rail"/><motor name="weak" joint="drum" gear="{gear}"/></actuator>
</mujoco>"""
VALUES = {"contact": 0.02, "low": 30, "high": 20, "rope": 25, "gear": 0.5}


def scene(**changes):
    return from_xml(SCENE.format(**VALUES | changes))


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"low": 31}, "the limit of joint 'rail'"),
        ({"high": 21}, "the limit of joint 'rail'"),
        ({"rope": 26}, "the limit of tendon 'rope'"),
        ({"contact": 1.0}, "geoms 'ball' and 'post' touch"),
        ({"gear": 0.4}, "actuator 'weak'"),
    ],
    ids=["low end", "high end", "tendon", "pair", "actuator"],
)
def test_a_kernel_that_is_wrong_in_one_place_is_refused(change, place, monkeypatch):
    """The kernel is made for a changed model, and MuJoCo steps the true one."""
    make = ModelInputs.__init__

    def with_the_true_model(inputs, model, description):
        make(inputs, model, description)
        inputs.model = scene()

    monkeypatch.setattr(ModelInputs, "__init__", with_the_true_model)
    with pytest.raises(zoplan.UnsupportedModelError, match=f"disagrees with MuJoCo.*{place}"):
        zoplan.Simulator(scene(**change), "compiled").rollout(zoplan.State(), np.zeros((1, 1, 2)))


def test_the_right_kernel_passes():
    simulator = zoplan.Simulator(scene())
    simulator.rollout(zoplan.State(), np.zeros((1, 1, 2)))
    assert simulator.backend == "compiled"


def test_an_unknown_option_must_have_its_default(monkeypatch):
    monkeypatch.setattr(known_fields, "_unknown_options", lambda: ["magnetic"])
    zoplan.Simulator(model := scene(), "compiled")
    model.opt.magnetic[0] = 1
    with pytest.raises(zoplan.UnsupportedModelError, match="the option magnetic"):
        zoplan.Simulator(model, "compiled")


def test_an_unknown_field_must_have_its_default(monkeypatch):
    monkeypatch.setattr(known_fields, "_unknown_fields", lambda: ["jnt_group"])
    zoplan.Simulator(model := scene(), "compiled")
    model.jnt_group[2] = 1
    with pytest.raises(zoplan.UnsupportedModelError, match="field jnt_group"):
        zoplan.Simulator(model, "compiled")


def test_every_field_of_the_tested_mujoco_is_known():
    assert [name for name in known_fields._unknown_fields() if not name.startswith("n")] == []
    assert known_fields._unknown_options() == []


def test_a_first_pose_exactly_on_the_floor_does_not_cost_a_kernel_in_float64():
    planner = zoplan.Planner(zoplan.load_task("walker-run"), samples=8)
    planner.plan(zoplan.State())
    (kernel,) = tick_of(planner).model.engine.backend._kernels.values()
    assert kernel._lanes == host_target().lanes
