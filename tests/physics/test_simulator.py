import os
from concurrent.futures import ThreadPoolExecutor

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, from_xml, slider
from zoplan.physics.batch.channels import ATTRIBUTES
from zoplan.physics.model.state import data_at

REFERENCE = 'objtype="site" objname="tip" reftype="geom" refname="upper"'
SENSORS = {
    "jointpos": 'joint="elbow"',
    "jointvel": 'joint="elbow" cutoff="0.5"',
    "velocimeter": 'site="tip"',
    "gyro": 'site="tip"',
    "subtreecom": 'body="upper"',
    "subtreelinvel": 'body="upper"',
    "subtreeangmom": 'body="upper"',
    **{f"actuator{kind}": 'actuator="pitch"' for kind in ("pos", "vel", "frc")},
    "jointactuatorfrc": 'joint="elbow"',
    **{f"tendon{kind}": 'tendon="string"' for kind in ("pos", "vel")},
    "framexaxis": 'objtype="body" objname="lower"',
    **{f"frame{kind}": REFERENCE for kind in ("pos", "quat", "zaxis", "linvel", "angvel")},
}
OBJECTS = {"body": "lower", "geom": "lower", "site": "tip", "joint": "elbow"}
both_backends = pytest.mark.parametrize("backend", ["compiled", "mujoco"])


def read_from_data(model, data, name):
    kind, label, attribute = [*name.split("."), "data"][:3]
    view = getattr(data, kind)(label)
    if attribute in ("linvel", "angvel"):
        frame = getattr(mujoco.mjtObj, "mjOBJ_" + ("XBODY" if kind == "body" else kind.upper()))
        mujoco.mj_objectVelocity(model, data, frame, view.id, velocity := np.zeros(6), 0)
        return velocity[3:] if attribute == "linvel" else velocity[:3]
    if attribute == "quat":
        mujoco.mju_mat2Quat(quat := np.zeros(4), view.xmat)
        return quat
    return getattr(view, {"pos": "xpos", "mat": "xmat", "com": "xipos"}.get(attribute, attribute))


def read_from_trajectories(traj, name):
    kind, label, *attribute = name.split(".")
    element = getattr(traj, kind)(label)
    return getattr(element, *attribute) if attribute else element


@both_backends
@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "read late"])
def test_every_quantity_belongs_to_the_state_after_its_control(backend, recorded):
    sensors = "".join(f'<{kind} name="{kind}" {rest}/>' for kind, rest in SENSORS.items())
    tendon = '<spatial name="string"><site site="tip"/><site site="goal"/></spatial>'
    model = from_xml(ARM.replace("<sensor>", f"<tendon>{tendon}</tendon><sensor>{sensors}"))
    names = [f"{kind}.{label}.{a}" for kind, label in OBJECTS.items() for a in ATTRIBUTES[kind]]
    names += [f"sensor.{name}" for name in (*SENSORS, "touch")] + ["body.marker.pos"]
    state = zoplan.State(time=2.0, qpos=[0.1, 0.55, 0.2], mocap_pos=[0.5, 0.5, 0.3])
    ctrl = np.random.default_rng(0).uniform(-1, 1, (2, 8, 3))
    simulator = zoplan.Simulator(model, backend)
    traj = simulator.rollout(state, ctrl, names if recorded else (), substeps=2)
    data, touches = data_at(model, state), []
    for step, control in enumerate(ctrl[1]):
        data.ctrl = control
        mujoco.mj_step(model, data, 2)
        mujoco.mj_forward(model, data)
        touches.append(data.sensor("touch").data[0])
        assert traj.time[1, step] == pytest.approx(data.time)
        for name in names:
            found = read_from_trajectories(traj, name)[1, step].numpy().ravel()
            expected = read_from_data(model, data, name)
            tolerance = 1e-3 if name == "sensor.touch" else 2e-5
            np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=name)
    assert max(touches) > 1


@both_backends
def test_constant_force_in_closed_form(backend):
    traj = zoplan.Simulator(slider(), backend).rollout(zoplan.State(), torch.full((1, 50, 1), 2.0))
    steps = np.arange(1, 51)
    np.testing.assert_allclose(traj.qpos[0, :, 0], 0.02**2 * steps * (steps + 1), rtol=1e-5)


@both_backends
@pytest.mark.parametrize("record", [["qpos"], ["site.centre.pos"]])
@pytest.mark.parametrize("bad", [np.nan, 1e30])
def test_diverged_samples_are_marked_quietly(backend, record, bad, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    simulator, ctrl = zoplan.Simulator(slider('<motor joint="x"/>'), backend), np.ones((3, 5, 1))
    ctrl[0, 1] = ctrl[2, -1] = bad
    assert simulator.rollout(zoplan.State(), ctrl, record).failed.tolist() == [True, False, True]
    assert not simulator.rollout(zoplan.State(), np.ones((3, 5, 1)), record).failed.any()
    assert not os.listdir() and capfd.readouterr() == ("", "")


@both_backends
def test_edits_to_the_model_take_effect(backend):
    simulator = zoplan.Simulator(model := slider(), backend)

    def speed():
        return simulator.rollout(zoplan.State(), np.ones((1, 1, 1))).qvel.item()

    assert speed() == pytest.approx(0.02)
    model.actuator_gear[0, 0] = 3
    assert speed() == pytest.approx(0.06)
    model.opt.timestep = 0.01
    assert speed() == pytest.approx(0.03)
    model.opt.gravity[0] = 1
    assert speed() == pytest.approx(0.04)


def test_the_mujoco_back_end_carries_the_whole_state():
    model = slider('<general joint="x" dyntype="filter" dynprm="0.1"/>')
    state = zoplan.State(act=[2.0], qfrc_applied=[1.0])
    traj = zoplan.Simulator(model, "mujoco").rollout(state, np.zeros((1, 1, 1)), ["act", "qvel"])
    assert (traj.qvel.item(), traj.act.item()) == pytest.approx((0.06, 1.6))


@both_backends
def test_threads_change_nothing(backend):
    model, ctrl = from_xml(ARM), np.random.default_rng(0).uniform(-3, 3, (101, 40, 3))
    one, three = (
        zoplan.Simulator(model, backend, threads).rollout(zoplan.State(), ctrl).qvel
        for threads in (1, 3)
    )
    assert torch.equal(one, three)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": zoplan.State(qpos=[0, 0])}, "qpos has size 2, but the model's has 3"),
        ({"state": zoplan.State(qvel=[0, np.nan, 0])}, "qvel holds NaN"),
        ({"state": mujoco.MjData(slider())}, "qpos has size 1"),
        ({"ctrl": np.zeros((4, 3))}, r"\[samples, steps, 3\]"),
        ({"ctrl": np.zeros((0, 1, 3))}, "at least one sample"),
        ({"ctrl": np.broadcast_to(0.0, (10**7, 10**4, 3))}, "GiB of memory"),
        ({"record": ["site.top.pos"]}, "Unknown site 'top'. Did you mean 'tip'"),
        ({"record": ["site.tip.speed"]}, "Valid choices: pos, quat"),
        ({"substeps": 0}, "substeps must be"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    simulator = zoplan.Simulator(from_xml(ARM))
    good = {"state": zoplan.State(), "ctrl": np.zeros((1, 1, 3))}
    with pytest.raises(ValueError, match=message):
        simulator.rollout(**good | arguments)
    assert not simulator.rollout(**good).failed.any()


def test_several_callers_and_many_threads_get_the_same_rollouts():
    ctrl = np.random.default_rng(0).uniform(-1, 1, (70, 5, 3))
    simulators = [zoplan.Simulator(from_xml(ARM), "compiled", n) for n in (1, 2, 2, 3, 9)]
    expected = simulators[0].rollout(zoplan.State(), ctrl).qvel

    def agrees(simulator):
        runs = (simulator.rollout(zoplan.State(), ctrl).qvel for _ in range(200))
        return all(torch.equal(qvel, expected) for qvel in runs)

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(agrees, [*simulators, simulators[1]]))
