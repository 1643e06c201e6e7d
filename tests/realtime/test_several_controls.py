"""Actuators with two controls and with none, so that their numbers only seem to match."""

import pytest

import zoplan
from tests.realtime.rig import Rig, planner_for, rail
from zoplan.physics.model.names import control_names

ACTUATORS = """
<pid name="servo" joint="x" kp="40" kv="10" ki="5" posrange="-2 2" velrange="-3 3"/>
<dcmotor name="brake" joint="x" input="none" resistance="1" lugre="30 .1 .1 .2 .5"/>"""


def test_a_controller_with_ilqg_reaches_its_goal():
    planner = planner_for(model := rail(ACTUATORS), ilqg=1)
    assert planner.backend == "compiled"
    with zoplan.Controller(planner) as controller:
        (rig := Rig(controller, model)).run(1.0)
    assert rig.data.qpos[0] == pytest.approx(1, abs=0.05)


def test_no_control_gets_another_actuator_s_name():
    assert control_names(rail(ACTUATORS)) == ["control 0", "control 1"]
