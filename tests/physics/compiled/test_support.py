"""A feature that the compiler lacks is named, and never dropped."""

import logging

import mujoco
import numpy as np
import pytest

import zoplan
from tests.models import ARM, from_xml, slider
from zoplan.physics.compiled import support
from zoplan.physics.compiled.smooth import rigid_body

OPTION, END = '<option timestep="0.01"/>', "</mujoco>"
LACKING = {
    "discrete integrator": (OPTION, '<option integrator="discrete"/>'),
    "override flag": (OPTION, '<option><flag override="enable"/></option>'),
    "user gain": (END, f'<actuator><general joint="elbow" gaintype="user"/></actuator>{END}'),
    "parts of a DC motor": (
        END,
        f'<actuator><general joint="elbow" biastype="dcmotor" dynprm="0"/></actuator>{END}',
    ),
    "adhesion's own damping": (
        END,
        '<option integrator="implicit"/>'
        f'<actuator><general body="lower" biastype="affine" biasprm="0 0 -1"/></actuator>{END}',
    ),
    "noslip with armature": (
        END,
        '<option noslip_iterations="1"/><tendon><spatial armature="1">'
        f'<site site="tip"/><site site="goal"/></spatial></tendon>{END}',
    ),
}


@pytest.mark.parametrize("message", LACKING)
def test_refusals_name_the_feature(message):
    with pytest.raises(zoplan.UnsupportedModelError, match=message):
        zoplan.Simulator(from_xml(ARM.replace(*LACKING[message])), "compiled")


def test_auto_says_so_once_and_uses_mujoco(caplog):
    model = from_xml(ARM.replace(*LACKING["user gain"]))
    with caplog.at_level(logging.WARNING, "zoplan"):
        simulator = zoplan.Simulator(model)
        model.opt.gravity[2] = -5
        traj = simulator.rollout(zoplan.State(), np.zeros((1, 1, 4)))
    mujoco.mj_step(model, data := mujoco.MjData(model))
    assert simulator.backend == "mujoco"
    assert ["user gain" in record.message for record in caplog.records] == [True]
    np.testing.assert_allclose(traj.qvel[0, 0], data.qvel)


def test_a_sensor_only_matters_when_it_is_recorded():
    model = from_xml(ARM.replace("<sensor>", '<sensor><e_kinetic name="field"/>'))
    simulator, ctrl = zoplan.Simulator(model, "compiled"), np.zeros((1, 1, 3))
    assert not simulator.rollout(zoplan.State(), ctrl).failed.any()
    with pytest.raises(zoplan.UnsupportedModelError, match=r"e_kinetic.*'field'"):
        simulator.rollout(zoplan.State(), ctrl, ["sensor.field"])


def test_a_model_that_is_too_large_is_refused_before_compiling():
    count = support.MAX_DOFS + 1
    bodies = '<body><joint/><geom size=".1" contype="0"/></body>' * count
    with pytest.raises(zoplan.UnsupportedModelError, match=f"{count} degrees of freedom"):
        zoplan.Simulator(from_xml(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>"), "compiled")


def test_every_reason_is_in_one_message(monkeypatch):
    monkeypatch.setattr(support, "MAX_HULL_VERTICES", 3)
    bodies = '<body><freejoint/><geom type="mesh" mesh="m"/>' + '<geom size="1"/>' * 10 + "</body>"
    model = from_xml(
        '<mujoco><option integrator="discrete"/>'
        '<asset><mesh name="m" vertex="0 0 0 1 0 0 0 1 0 0 0 1"/></asset>'
        f"<worldbody>{bodies * 22}</worldbody></mujoco>"
    )
    reasons = "132 degrees.*27951 pairs.*4 vertices.*discrete integrator"
    with pytest.raises(zoplan.UnsupportedModelError, match=reasons):
        zoplan.Simulator(model, "compiled")


def test_a_kernel_that_disagrees_with_mujoco_is_never_used(monkeypatch):
    monkeypatch.setattr(rigid_body, "gravity", lambda m: np.array([1.0, 0, 0]))
    simulator = zoplan.Simulator(slider(joint='damping="0.123"'), "compiled")
    with pytest.raises(zoplan.UnsupportedModelError, match="disagrees with MuJoCo"):
        simulator.rollout(zoplan.State(), np.zeros((1, 1, 1)))


@pytest.mark.parametrize(
    ("message", "bodies", "rest"),
    [
        ("pairs of geoms", ("<body><joint/>" + '<geom size=".1"/>' * 150 + "</body>") * 2, ""),
        (
            "rows of equalities",
            '<body name="a"><freejoint/><geom size=".1"/></body>',
            "<equality>" + '<weld body1="a"/>' * 22 + "</equality>",
        ),
        (
            "257 tendons",
            '<body><joint name="a"/><geom size=".1"/></body>',
            "<tendon>" + '<fixed><joint joint="a" coef="1"/></fixed>' * 257 + "</tendon>",
        ),
    ],
    ids=["pairs", "equalities", "tendons"],
)
def test_other_limits_of_size(message, bodies, rest):
    model = from_xml(f"<mujoco><worldbody>{bodies}</worldbody>{rest}</mujoco>")
    with pytest.raises(zoplan.UnsupportedModelError, match=f"{message}.*the limit is"):
        zoplan.Simulator(model, "compiled")
