"""Control functions inside the rollouts, against torch and `mj_step`."""

import types

import mujoco
import numpy as np
import pytest
import torch
from torch.nn import functional

import zoplan
from tests.actions.scenes import rolled_out, table
from zoplan.actions.actions import action_map
from zoplan.physics.model.mocap import mocap_path
from zoplan.physics.model.state import StatePacker

BACKENDS = ("mujoco", "compiled")


def seen(data, memory):
    """The state of plain MuJoCo, as a control function reads it."""
    mujoco.mj_forward(data.model, data)

    def element(kind):
        def read(name):
            own = getattr(data, kind)(name)
            mat = torch.tensor(own.xmat).float().view(3, 3)
            return types.SimpleNamespace(pos=torch.tensor(own.xpos).float(), mat=mat)

        return read

    arrays = {name: torch.tensor(getattr(data, name)).float() for name in ("qpos", "qvel", "ctrl")}
    return types.SimpleNamespace(
        **arrays, memory=memory, body=element("body"), site=element("site")
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_policy_with_a_memory_and_a_mocap_body_acts_as_on_mujoco(backend):
    torch.manual_seed(0)
    nn = torch.nn
    policy = nn.Sequential(
        *(nn.Linear(12, 70), nn.SiLU(), nn.LayerNorm(70), nn.Linear(70, 40), nn.ELU()),
        nn.Linear(40, 2),
    )

    def control(state, action):
        gravity = state.site("imu").mat.T @ torch.tensor([0, 0, -1.0])
        output = policy(torch.cat([gravity, state.qvel, state.ctrl, state.memory, action]))
        turn = torch.stack([output[1].cos(), 0 * output[1], output[1].sin(), 0 * output[1]])
        pos = state.body("paddle").pos + 0.004 * action + torch.tensor([0.003, 0, 0])
        pose = torch.cat([pos, turn])
        return {"ctrl": 30 * output[:1] + action[:1], "memory": output, "mocap": {"paddle": pose}}

    model = table()
    actions = zoplan.Actions(control, [-1, -1, 0], [1, 1, 0.1], period=0.01, memory=2)
    values = 1.5 * torch.rand(9, 10, 3) - 0.3
    state, memory = zoplan.State(qvel=[0, 0, 1], ctrl=[0.5]), np.array([0.3, -0.2])
    lamp = {"lamp": zoplan.Timed([0, 1], [[0, 0, 2], [1, 0, 2]])}
    path = mocap_path(lamp, model, StatePacker(model).pack(state), 40)
    traj = rolled_out(model, actions, values, backend, state, memory, mocap=path)
    assert not traj.failed.any() and traj.qpos[:, -1, 0].min() > 0.005  # the puck was pushed
    assert torch.equal(traj.action.float(), values)
    for sample in (0, 8):
        data = mujoco.MjData(model)
        data.qvel, data.ctrl, kept = state.qvel, state.ctrl, torch.tensor(memory).float()
        for step, action in enumerate(values[sample]):
            for _ in range(2):
                with torch.no_grad():
                    within = action.clamp(torch.tensor([-1, -1, 0]), torch.tensor([1, 1, 0.1]))
                    result = control(seen(data, kept), within)
                data.ctrl, kept = result["ctrl"].clamp(-9, 9), result["memory"]
                data.mocap_pos[0], data.mocap_quat[0] = result["mocap"]["paddle"].split([3, 4])
                mujoco.mj_step(model, data, 2)
            assert traj.qpos[sample, step].numpy() == pytest.approx(data.qpos, abs=2e-5)
            assert traj.ctrl[sample, step].numpy() == pytest.approx(data.ctrl, abs=2e-4)
        # These were not recorded, and are derived afterwards.
        assert traj.geom(0).pos[sample, -1].numpy() == pytest.approx(data.mocap_pos[0], abs=1e-6)
        assert traj.body("lamp").pos[sample, -1].tolist() == pytest.approx([0.2, 0, 2])


def every_operation(x):
    """Use each operation that a control function may, on x [20]. Return a vector."""
    a, b, matrix = x[:3], x[3:6], x[6:15].view(3, 3)
    wide = torch.linspace(-1, 1, 400).view(20, 20)
    written = x.new_zeros(4)
    written[1:3] = a[:2]
    written[[0, 3]] = b[:2]
    written[2:] += x.new_full((2,), 2.0)
    parts = [
        *(a + b, 1 - a, a * b, a / (2 + b), -a, torch.add(a, b, alpha=2), written),
        *(a**2, (2 + a) ** -3, (2 + a) ** 0.5, (2 + a) ** 1.5, 2**a, (2 + a).rsqrt(), a.abs()),
        *(a.exp(), (2 + a).log(), a.sin(), a.cos(), a.atan2(b), x.tanh(), (30 * x).sigmoid()),
        *((3 * a).round(), (3 * a).floor(), (3 * a) % 0.7, a.sign(), a.lerp(b, 0.3)),
        *(
            a.clamp(-0.2, 0.3),
            a.clamp(max=b),
            a.minimum(b),
            a.maximum(b),
            functional.hardtanh(2 * a),
        ),
        *(x.relu(), functional.leaky_relu(a), functional.elu(x, 0.5), functional.selu(a)),
        *(torch.where((a > 0) & ~(b <= 0.1) | (a < b), a, 7.0), (a >= b).float()),
        *(matrix.sum(0), matrix.mean(1), matrix.norm(dim=0), x.sum(0, keepdim=True)),
        *(torch.linalg.cross(a, b), (a @ b)[None], matrix @ a, a @ matrix, (matrix @ matrix.T)[1]),
        *(wide @ x, x @ wide, functional.linear(x, wide, x), functional.layer_norm(x, (20,))),
        *(x.flip(0)[::7], x.roll(2)[[0, 5]], a.repeat(2), torch.stack(x.split(10))[:, 1]),
        *(
            functional.normalize(a, dim=0),
            matrix.diagonal(),
            torch.ones_like(a),
            a - torch.arange(3),
        ),
    ]
    return torch.cat([part.float() for part in parts])


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_operation_gives_what_torch_gives(backend):
    values = 2 * torch.rand(5, 1, 20, generator=torch.Generator().manual_seed(1)) - 1
    expected = torch.stack([every_operation(x) for x in values[:, 0]])
    motors = '<motor joint="j" gear="0"/>' * expected.shape[1]
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><option timestep=".005"/><worldbody><body><joint name="j"/><geom size=".1"/>'
        f"</body></worldbody><actuator>{motors}</actuator></mujoco>"
    )
    actions = zoplan.Actions(lambda state, action: every_operation(action), [-1] * 20, 1)
    traj = rolled_out(model, actions, values, backend, zoplan.State(), np.zeros(0))
    assert traj.ctrl[:, 0].numpy() == pytest.approx(expected.numpy(), abs=1e-5, rel=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_action_that_is_nan_fails_its_sample(backend):
    actions = zoplan.Actions(lambda state, action: action, [-1], 1)
    values = torch.tensor([0.5, np.nan]).view(2, 1, 1)
    traj = rolled_out(table(), actions, values, backend, zoplan.State(), np.zeros(0))
    assert traj.failed.tolist() == [False, True]


def into_plain(state, action):
    ctrl = torch.zeros(1)
    ctrl[0] = action[0]
    return ctrl


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (lambda s, a: a if a[0] > 0 else -a, "branches on a value.*torch.where"),
        (lambda s, a: a.softmax(0), "operation '_softmax'"),
        (lambda s, a: np.tanh(a), "NumPy"),
        (into_plain, "new_zeros"),
        (lambda s, a: s.qpos, r"ctrl must have the shape \[1\], not \[3\]"),
        (lambda s, a: {"control": a}, "Unknown key.*ctrl"),
        (lambda s, a: {"memory": a}, r"memory must have the shape \[0\]"),
        (lambda s, a: {"mocap": {"puck": s.qpos}}, 'lacks mocap="true"'),
        (lambda s, a: {"mocap": {"paddle": a}}, r"\[3\] or \[4\] or \[7\]"),
        (lambda s, a: s.site("IMU").pos, "Unknown site 'IMU'"),
        (lambda s, a: a.expand(400)[:, None] * a.expand(400), "more than 100,000 numbers"),
    ],
)
def test_a_function_that_cannot_run_in_a_rollout_is_refused(control, message):
    with pytest.raises(ValueError, match=f"(?s)control function cannot be used.*{message}"):
        action_map(zoplan.Actions(control, [-1], 1), table(), 0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"low": -1}, "a number for every action"),
        ({"low": [0, 0], "high": [1, 1, 1]}, "a number for every action"),
        ({"low": [1]}, "below high"),
        ({"high": np.inf}, "finite"),
        ({"rest": 2}, "between low and high"),
        ({"memory": -1}, "memory"),
        ({"period": 0.015}, "control_dt, 0.02 s, must be a multiple of the actions' period"),
        ({"period": 0.004}, "must be a multiple of the model's timestep, 0.005 s"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        actions = zoplan.Actions(lambda s, a: a, **{"low": [-1], "high": 1} | arguments)
        action_map(actions, table(), 0.02)


def test_behind_a_delay_the_function_and_the_cost_see_the_controls_that_were_sent():
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><option timestep=".005"/><worldbody><body><joint name="j"/><geom size=".1"/>'
        '</body></worldbody><actuator><motor joint="j" delay=".03" nsample="8"/></actuator>'
        "</mujoco>"
    )
    actions = zoplan.Actions(lambda state, action: state.ctrl + action, [-1], 1)
    values, record = torch.ones(1, 5, 1), ("qpos", "qvel")
    found, expected = (
        rolled_out(model, actions, values, backend, zoplan.State(), np.zeros(0), record)
        for backend in ("compiled", "mujoco")
    )
    assert found.ctrl.ravel().tolist() == expected.ctrl.ravel().tolist() == [1, 2, 3, 4, 5]
    assert found.qvel.numpy() == pytest.approx(expected.qvel.numpy(), rel=1e-5)
