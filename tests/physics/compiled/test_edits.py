"""An edit to a parameter compiles once for each kind, and every later one is followed."""

import threading
import time

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import from_xml, slider
from tests.physics.test_lanes import stepped
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.compiled import compile_process, dump, library
from zoplan.physics.engine import Engine

SCENE = """
<mujoco><default><geom friction=".1" solimp=".7 .9 .01"/></default>
<worldbody><geom type="plane" size="5 5 1"/>
  <body pos="0 0 .048"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>
    <geom size=".05"/>
    <body pos=".1 0 0"><joint name="hinge" axis="0 1 0"/><geom size=".05" pos=".1 0 0"/></body>
  </body></worldbody><actuator><position joint="hinge" kp="3"/></actuator></mujoco>"""
START = zoplan.State(qpos=[0, 0, 0.01], qvel=[0.3, -0.1, 0.5])
CTRL = np.full((1, 5, 1), 0.2)


@pytest.mark.parametrize(
    ("field", "first", "second"),
    [
        ("body_mass", 1, 2),
        ("body_ipos", (1, 0), (2, 2)),
        ("body_inertia", 1, 2),
        ("dof_armature", 0, 2),
        ("dof_damping", 0, 2),
        ("dof_frictionloss", 0, 2),
        ("jnt_stiffness", 0, 2),
        ("actuator_gainprm", (0, 0), (0, 0)),
        ("actuator_biasprm", (0, 1), (0, 0)),
        ("geom_friction", (1, 0), (0, 0)),
        ("geom_solref", (1, 0), (2, 1)),
        ("geom_solimp", (1, 0), (0, 4)),
        ("geom_size", (1, 0), (2, 0)),
    ],
)
def test_only_the_first_edit_of_a_kind_compiles(field, first, second, monkeypatch):
    model = from_xml(SCENE.replace("<worldbody>", "<option cone='elliptic'/><worldbody>"))
    simulator = zoplan.Simulator(model, "compiled", threads=1)
    before = simulator.rollout(START, CTRL).qvel
    for entry, sets_constants in ((first, True), (second, True), (second, field == "geom_size")):
        values = getattr(model, field)
        values[entry] += 0.005 if field in ("geom_size", "body_inertia") else 0.05
        if sets_constants:
            mujoco.mj_setConst(model, mujoco.MjData(model))
        found = simulator.rollout(START, CTRL).qvel
        np.testing.assert_allclose(found[0], stepped(model, START, CTRL[0])[0][:, 3:], atol=2e-5)
        monkeypatch.setattr(compile_process, "compile_kernel", None)
    assert (found - before).abs().max() > 1e-4


def test_another_edit_along_with_a_parameter_s_is_not_lost():
    model = slider()
    simulator = zoplan.Simulator(model, "compiled", threads=1)
    for gear in (1, 1, 1, 3):
        model.dof_armature += 1
        model.actuator_gear[0, 0] = gear
        mujoco.mj_setConst(model, mujoco.MjData(model))
        truth = stepped(model, zoplan.State(), CTRL[0])[1].qvel
        assert simulator.rollout(zoplan.State(), CTRL).qvel[0, -1] == pytest.approx(truth)


def test_a_helper_process_compiles_while_the_caller_goes_on(monkeypatch):
    monkeypatch.setattr(compile_process, "compile_kernel", None)
    model = slider(joint='armature="0.0625"')
    engine = Engine(model, "compiled", 1)
    request = Request(
        engine.packer.pack(zoplan.State()),
        Controls(torch.tensor(CTRL)),
        1,
        frozenset({*engine.parse("qvel")}),
    )
    assert not engine.is_ready(request)
    engine.stop_compiling()
    assert "zoplan-compiler" not in [thread.name for thread in threading.enumerate()]
    for _ in range(6000):
        if engine.is_ready(request):
            break
        time.sleep(0.01)
    truth = stepped(model, zoplan.State(), CTRL[0])[1].qvel
    assert engine.rollout(request).qvel[0, -1] == pytest.approx(truth)


def test_a_thread_does_not_compile_in_a_process_in_which_another_is_ticking(monkeypatch):
    ticking, found = zoplan.Simulator(slider(), "compiled", threads=1), []
    ticking.rollout(zoplan.State(), CTRL)
    monkeypatch.setattr(compile_process, "compile_kernel", None)
    model = slider(joint='armature="0.03125"')
    other = zoplan.Simulator(model, "compiled", threads=1)
    thread = threading.Thread(target=lambda: found.append(other.rollout(zoplan.State(), CTRL)))
    thread.start()
    thread.join()
    assert found[0].qvel[0, -1] == pytest.approx(stepped(model, zoplan.State(), CTRL[0])[1].qvel)


def test_a_dump_has_the_trace_the_ir_and_the_assembly(tmp_path, monkeypatch):
    zoplan.Simulator(slider(), "compiled").rollout(zoplan.State(), CTRL)  # it is now on disk
    monkeypatch.setattr(library, "_LOADED", type(library._LOADED)())
    monkeypatch.setenv(dump.DUMP_VARIABLE, str(tmp_path / "dumps"))
    zoplan.Simulator(slider(), "compiled").rollout(zoplan.State(), CTRL)
    texts = {path.suffix: path.read_text() for path in (tmp_path / "dumps").iterdir()}
    assert "= claim" in texts[".trace"] and "atomicrmw" in texts[".ll"] and "kernel:" in texts[".s"]
