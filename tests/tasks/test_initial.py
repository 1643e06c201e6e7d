import mujoco
import numpy as np
import pytest
import torch

import zoplan
from zoplan.app.running.plants import make_plant

MODEL = """<mujoco><option timestep="0.01"/><worldbody>
  <geom type="plane" size="0 0 1"/>
  <body name="marker" mocap="true" pos="0 0 3"><geom size=".1" contype="0" conaffinity="0"/></body>
  <body name="base" pos="0 0 .09"><freejoint/><geom size=".1"/>
    <body name="arm" pos="0 0 .3"><joint name="elbow" axis="0 1 0"/>
      <geom name="rod" type="capsule" fromto="0 0 0 .3 0 0" size=".03"/>
      <site name="tip" pos=".3 0 0" euler="10 20 30"/>
    </body></body></worldbody>
  <actuator><general joint="elbow" dyntype="filter" dynprm=".1" ctrlrange="-1 1"/></actuator>
  <sensor><accelerometer name="felt" site="tip"/><subtreelinvel name="drift" body="base"/></sensor>
</mujoco>"""


def moving_state(model, x=0.0):
    data = mujoco.MjData(model)
    data.time = 2.5
    data.qpos = [x + 0.123, 0.2, 0.09, 0.8, 0, 0, 0.6, 0.4]
    data.qvel = np.random.default_rng(0).normal(size=model.nv)
    data.act = 0.3
    data.ctrl = 0.7
    mujoco.mj_forward(model, data)
    return data


@pytest.mark.parametrize("backend", ["mujoco", "compiled"])
@pytest.mark.parametrize("x", [0.0, 5e6])
def test_the_present_state_is_that_of_mj_forward(backend, x):
    model = mujoco.MjModel.from_xml_string(MODEL)
    data = moving_state(model, x)
    initial = zoplan.Simulator(model, backend).rollout(data, np.zeros((3, 4, 1))).initial
    velocity = np.zeros(6)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, velocity, 0)
    pairs = [
        (initial.time, 2.5),
        (initial.qpos, data.qpos),
        (initial.qvel, data.qvel),
        (initial.act, data.act),
        (initial.ctrl, data.ctrl),
        (initial.state, np.concatenate([data.qpos, data.qvel, data.act])),
        (initial.joint("elbow").qpos, [0.4]),
        (initial.body("arm").pos, data.body("arm").xpos),
        (initial.body("arm").quat, data.body("arm").xquat),
        (initial.body("arm").com, data.body("arm").xipos),
        (initial.body("base").subtree_com, data.body("base").subtree_com),
        (initial.geom("rod").pos, data.geom("rod").xpos),
        (initial.site("tip").mat, data.site("tip").xmat.reshape(3, 3)),
        (initial.site("tip").angvel, velocity[:3]),
        (initial.site("tip").linvel, velocity[3:]),
        (initial.sensor("felt"), data.sensor("felt").data),
        (initial.sensor("drift"), data.sensor("drift").data),
    ]
    assert initial.shape == (1, 1) and data.ncon == 1
    for found, expected in pairs:
        assert found.shape == (1, 1, *np.shape(expected))
        np.testing.assert_allclose(found[0, 0], expected, rtol=0 if x else 1e-6, atol=1e-6)


def test_a_mocap_body_is_where_its_path_has_it_now():
    model = mujoco.MjModel.from_xml_string(MODEL)
    path = {"marker": lambda time: [time, 0, 3]}
    simulator = zoplan.Simulator(model, "mujoco")
    traj = simulator.rollout(moving_state(model), np.zeros((2, 2, 1)), mocap=path, substeps=5)
    assert traj.initial.body("marker").pos.tolist() == [[[2.5, 0, 3]]]


def test_the_present_state_of_dynamics():
    seen = []

    def cost(traj, params):
        seen.append(traj.initial.state)
        return {"way": (traj.state - traj.initial.state).square().sum(dim=-1)}

    dynamics = zoplan.Dynamics(lambda state, ctrl: state + ctrl, 2, ([-1, -1], [1, 1]), 0.1)
    zoplan.Planner(zoplan.Task(dynamics, cost), samples=8).plan(zoplan.State(qpos=[1.0, -2.0]))
    assert seen[-1].tolist() == [[[1.0, -2.0]]]


def remembering_task(**more):
    """Return a task whose cost is, at every step, the height at which the base started."""

    def update(initial, params, memory):
        assert memory is None
        return float(initial.body("base").pos[..., 2])

    def cost(traj, params):
        return {"height": torch.full(traj.shape, traj.memory)}

    return zoplan.Task(mujoco.MjModel.from_xml_string(MODEL), cost, update=update, **more)


@pytest.mark.parametrize(("measure", "value"), [("cost", 0.45), ("reward", -0.9)])
def test_an_objective_gives_each_episode_the_first_memory(measure, value):
    task = remembering_task(reward=lambda traj, _: torch.full(traj.shape, 2 * traj.memory))
    objective = zoplan.Objective(task, duration=0.05, measure=measure, backend="mujoco")
    assert objective(objective.x0[None]).item() == pytest.approx(value)
    assert objective.score(objective.replay(objective.skill(objective.x0))) == pytest.approx(value)


def test_the_return_of_a_run_has_the_first_memory():
    plant = make_plant("own", remembering_task(), 0, 5)
    for _ in range(5):
        plant.step(np.zeros(1))
    assert plant.episode_return() == pytest.approx(-0.45)
