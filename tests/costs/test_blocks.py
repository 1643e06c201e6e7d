import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import zoplan
from tests.models import ARM, from_xml
from zoplan import costs


@pytest.fixture(scope="module")
def traj():
    ctrl = np.random.default_rng(0).uniform(-3, 3, (4, 1, 3)).repeat(40, axis=1)
    return zoplan.Simulator(from_xml(ARM), "mujoco").rollout(zoplan.State(), ctrl)


def close(found, expected):
    assert np.ptp(expected) > 1e-3
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_poses(traj):
    tip, goal = traj.site("tip"), Rotation.from_rotvec([0.3, -1.0, 2.0])
    turns = Rotation.from_matrix(tip.mat.reshape(-1, 3, 3).numpy())
    close(
        costs.distance(tip.pos, [0, 0.1, 0.2]),
        np.linalg.norm(tip.pos.numpy() - [0, 0.1, 0.2], axis=-1),
    )
    for factor in (1, -3):
        angles = costs.orientation(tip.quat, factor * np.roll(goal.as_quat(), 1))
        close(angles.flatten(), (goal.inv() * turns).magnitude())
    close(costs.upright(tip.quat), 1 - tip.mat[..., 2, 2].numpy())
    with pytest.raises(ValueError, match="axis of 3"):
        costs.distance(tip.pos, [1, 2])


def test_limits_effort_and_smoothness(traj):
    q, v, u = traj.qpos.numpy(), traj.qvel.numpy(), traj.ctrl.numpy()
    beyond = np.abs(q[..., 1:]) - (np.radians([80, 140]) - 1)
    close(costs.joint_limits(traj, margin=1.0), beyond.clip(0).sum(axis=-1))
    close(costs.velocity_limits(traj, 2.0), (np.abs(v) - 2).clip(0).sum(axis=-1))
    close(costs.velocity_limits(traj, {"elbow": 1.0}), (np.abs(v[..., 2]) - 1).clip(0))
    close(costs.effort(traj, [1, 2, 4]), np.square(u / [1, 2, 4]).sum(axis=-1))
    rates = np.diff(v, axis=1, prepend=v[:, :1]) / traj.dt
    close(costs.smoothness(traj.qvel, traj.dt), np.square(rates).sum(axis=-1))
    with pytest.raises(ValueError, match="Did you mean 'elbow'"):
        costs.velocity_limits(traj, {"elbw": 1.0})


def test_a_gait_swings_once_and_then_stands(traj):
    errors = costs.gait(traj, {"tip": 0.25}, period=0.4, lift=0.1, ground=0.02)
    heights = traj.site("tip").pos[..., 2].numpy()
    for time, wanted in {0.05: 0.02, 0.15: 0.02 + 0.1 / 2**0.5, 0.2: 0.12, 0.35: 0.02}.items():
        step = round(time / traj.dt) - 1
        close(errors[:, step], np.square(heights[:, step] - wanted))


SIZES = {"sphere": ".1", "capsule": ".05 .2", "box": ".1 .2 .15", "cylinder": ".1 .1"}


@pytest.mark.parametrize("part", SIZES)
@pytest.mark.parametrize("obstacle", [*SIZES, "plane"])
def test_clearance_against_mujoco(part, obstacle):
    model = from_xml(f"""<mujoco><option><flag contact="disable"/></option><worldbody>
      <geom name="obstacle" type="{obstacle}" size="{SIZES.get(obstacle, "1 1 1")}" euler="20 30 0"/>
      <body name="part" pos="-.6 .3 .6"><freejoint/><geom type="{part}" size="{SIZES[part]}"/></body>
    </worldbody></mujoco>""")  # noqa: E501
    thrown = zoplan.State(qvel=[2, 0, 1, 9, 7, 5])
    traj = zoplan.Simulator(model, "mujoco").rollout(thrown, torch.zeros(1, 60, 0), substeps=5)
    data, truth = mujoco.MjData(model), []
    for data.qpos in traj.qpos[0].numpy():
        mujoco.mj_kinematics(model, data)
        truth.append(mujoco.mj_geomDistance(model, data, 0, 1, 10, None))
    shortfall = (truth - costs.clearance(traj, "part", "obstacle")[0].numpy())[np.array(truth) > 0]
    slack = {"box": 0.02, "cylinder": 0.11}.get(obstacle, 1e-5)
    slack += {"box": 0.19, "cylinder": 0.11}.get(part, 0)
    assert len(shortfall) > 20 and shortfall.min() > -1e-5 and shortfall.max() < slack
