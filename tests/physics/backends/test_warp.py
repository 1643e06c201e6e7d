"""The same tests on Warp's CPU device, and on a GPU where there is one."""

import re
import subprocess
import sys

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import ARM, from_xml
from tests.physics.compiled.random_models import visited_states
from tests.physics.test_lanes import random_parameters, step_errors
from tests.physics.test_mocap import SPHERES, check_against_mj_step
from tests.physics.test_variation import EVERYTHING, small_textures
from zoplan.app import installation
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.physics.engine import Engine
from zoplan.tasks.suite.common.models import load_model

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA GPU.")


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation():
    """Warp's compiler would take several times as long as these tests' few steps."""
    import warp

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(warp.config, "optimization_level", 0)
        patch.setattr(warp.config, "enable_backward", False)
        yield


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param


@pytest.mark.parametrize(
    ("name", "vary"),
    [
        ("cartpole-swingup", {}),
        ("cheetah-run", {}),
        ("humanoid-run", {}),
        ("cheetah-run", EVERYTHING),
    ],
)
@pytest.mark.filterwarnings("ignore:.*settotalmass")  # of dm_control's cheetah
def test_a_step_agrees_with_mujoco(name, vary, device):
    model, errors, contacts = load_model(name.split("-")[0], small_textures), [], 0
    simulator = zoplan.Simulator(model, "warp", vary=vary, draws=2)
    for state in visited_states(model, 0):
        traj = simulator.rollout(state, torch.tensor(state.ctrl, device=device).repeat(3, 1, 1))
        assert traj.qvel.device.type == device and not traj.failed.any()
        for sample, found in enumerate(traj.qvel[:, 0].cpu().numpy()):
            data = simulator.draw(sample, state)
            mujoco.mj_step(data.model, data)
            errors.append((np.abs(found - data.qvel) / np.maximum(1, np.abs(data.qvel))).max())
            contacts += data.ncon
    assert np.median(errors) < 2e-5 and max(errors) < 1e-3
    assert contacts or name == "cartpole-swingup"


def test_every_quantity_belongs_to_the_state_after_its_control(device):
    ctrl = torch.rand(3, 6, 3, generator=torch.Generator().manual_seed(0)).to(device)
    state = zoplan.State(qvel=[1, 2, 3], mocap_pos=[[0.5, 0.3, 0.2]], qfrc_applied=[0.1, 0, 0])
    names = ["pos", "quat", "mat", "linvel", "angvel"]
    record = [f"{owner}.{name}" for owner in ("site.tip", "geom.ball") for name in names]
    simulators = [zoplan.Simulator(from_xml(ARM), name) for name in ("warp", "mujoco")]
    own, truth = (simulator.rollout(state, ctrl, record, substeps=2) for simulator in simulators)
    simulators[0].rollout(state, -ctrl, record, substeps=2)  # which must not overwrite the first
    reads = [lambda t, n=name: getattr(t.site("tip"), n) for name in names]
    for read in (*reads, lambda t: t.geom("ball").pos, lambda t: t.sensor("tip")):
        np.testing.assert_allclose(read(own).cpu(), read(truth).cpu(), atol=2e-5)


def test_overflow_and_nan_fail_their_samples_only(device):
    small = ARM.replace(
        "<worldbody>", '<custom><numeric name="njmax" data="1"/></custom><worldbody>'
    )
    ctrl = torch.zeros(3, 30, 3, device=device)
    ctrl[0, :, 1], ctrl[1, :, 1], ctrl[2, 5] = -8, 8, torch.nan  # to a limit, and into the floor
    for text, failed in ((ARM, [False, False, True]), (small, [False, True, True])):
        simulator = zoplan.Simulator(from_xml(text), "warp")
        assert simulator.rollout(zoplan.State(), ctrl).failed.tolist() == failed
        assert not simulator.rollout(zoplan.State(), ctrl[:1].repeat(3, 1, 1)).failed.any()


def test_one_samples_contacts_fail_no_other(device):
    """Warp keeps the contacts of all worlds in one buffer."""
    feet = "".join(f'<geom size=".1" pos="{x} 0 .15" condim="1"/>' for x in range(8))
    model = from_xml(f"""<mujoco><option timestep=".01" gravity="0 0 0"/>
        <custom><numeric name="nconmax" data="1"/><numeric name="njmax" data="8"/></custom>
        <worldbody><geom type="plane" size="9 9 1" condim="1"/>
        <body><joint name="z" type="slide"/>{feet}</body></worldbody>
        <actuator><motor joint="z" gear="100"/></actuator></mujoco>""")
    ctrl = torch.tensor([0.0, -1.0, 1.0]).view(3, 1, 1).repeat(1, 25, 1)  # one lands on eight feet
    own, truth = (
        zoplan.Simulator(model, name).rollout(zoplan.State(), ctrl.to(device))
        for name in ("warp", "mujoco")
    )
    assert not own.failed.any()
    np.testing.assert_allclose(own.qpos.cpu(), truth.qpos.cpu(), atol=1e-3)


def test_a_model_that_warp_refuses_falls_back(caplog):
    chain = '<body><joint/><geom size=".1" contype="0"/></body>' * 100
    model = from_xml(f'<mujoco><option jacobian="dense"/><worldbody>{chain}</worldbody></mujoco>')
    assert Engine(model, "auto", 1, device="cuda").backend.name == "mujoco"
    assert "Dense is unsupported" in caplog.text
    with pytest.raises(zoplan.UnsupportedModelError, match="Dense is unsupported"):
        zoplan.Simulator(model, "warp")


def test_the_doctor_names_the_driver():
    assert re.search(r"needs a driver for CUDA 1\d. That is NVIDIA's R\d+", installation._cuda()[1])


def test_the_pendulum_swings_up(device):
    settings = {"backend": "warp", "device": device, "samples": 24, "horizon": 1.6, "seed": 2}
    early, late = (run_episode("pendulum-swingup", Setup(settings), n)["return"] for n in (5, 200))
    assert early == 0 and late > 30


@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a CUDA GPU.")
def test_cuda_without_a_gpu():
    with pytest.raises(ValueError, match="'cuda' is not available"):
        zoplan.Planner(zoplan.load_task("cartpole-swingup"), device="cuda")


def test_without_the_package():
    code = "import sys; sys.modules['mujoco_warp'] = None; from zoplan.app.cli import main; main()"
    command = [sys.executable, "-c", code, "run", "cartpole-swingup", "--backend", "warp"]
    assert "zoplan[gpu]" in subprocess.run(command, capture_output=True, text=True).stderr


def test_mocap_bodies_follow_their_motions():
    check_against_mj_step("warp", SPHERES, ["qpos", "geom.pusher.pos", "body.still.pos"], 4)


def test_samples_have_their_own_starts_and_parameters_or_a_refusal():
    model = zoplan.load_task("cartpole-swingup").model
    simulator = zoplan.Simulator(model, "warp")
    states = [zoplan.State(qpos=[0, n], qvel=[n, 0], ctrl=[0.5]) for n in range(3)]
    fields = ["body_mass", "body_ipos", "body_inertia", "dof_damping", "actuator_gainprm"]
    for seed in range(2):
        parameters = random_parameters(model, fields, 3, seed)
        errors, effects = step_errors(simulator, states, parameters)
        assert errors.max() < 1e-5 < 1e-3 < effects.max()
    law = {"gains": np.zeros((1, 4)), "reference": np.zeros(4)}
    with pytest.raises(zoplan.UnsupportedModelError, match="feedback gains"):
        simulator.rollout(states, np.zeros((3, 1, 1)), **law)
