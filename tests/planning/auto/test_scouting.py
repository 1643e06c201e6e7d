"""Sparse costs whose goal lies beyond every rollout."""

import math

import mujoco
import numpy as np
import pytest
import torch

import zoplan
from tests.models import drive, from_xml, slider_task
from zoplan import costs
from zoplan.planning.planner import tick_of
from zoplan.planning.scouting.poses import PoseSpace

WEAK_PENDULUM = """<mujoco><option timestep=".02"/><worldbody><body>
  <joint name="hinge" axis="0 1 0"/><geom size=".05" pos="0 0 -.5" mass="1"/></body></worldbody>
  <actuator><motor joint="hinge" ctrlrange="-1 1"/></actuator></mujoco>"""
SLOW_PUCK = """<mujoco><option timestep=".02" gravity="0 0 0"/><worldbody><body name="puck">
  <joint name="x" type="slide" axis="1 0 0" damping="3"/>
  <joint name="y" type="slide" axis="0 1 0" damping="3"/><geom size=".3" mass=".2"/></body>
  </worldbody><default><motor ctrlrange="-1 1"/></default>
  <actuator><motor joint="x"/><motor joint="y"/></actuator></mujoco>"""


def upright(traj, params):
    return {"reward": -(traj.qpos[..., 0].cos() < -0.98).float()}


def in_target(traj, params):
    is_inside = costs.distance(traj.body("puck").pos[..., :2], params["target"]) < 0.2
    return {"reward": -is_inside.float(), "effort": 0.01 * costs.effort(traj)}


def puck_planner(**settings):
    task = zoplan.Task(from_xml(SLOW_PUCK), in_target, params={"target": [0.7, -0.5]})
    return zoplan.Planner(task, samples=64, horizon=0.6, threads=1, **settings)


def test_a_weak_pendulum_swings_up_from_rest_for_a_reward_at_the_top():
    planner = zoplan.Planner(zoplan.Task(from_xml(WEAK_PENDULUM), upright), threads=1)
    data, highest = mujoco.MjData(planner.task.model), 1.0
    while highest > -0.98:
        highest = min(highest, math.cos(drive(planner, 1, data)[0].qpos[0]))
        assert data.time < 10


def test_a_puck_finds_a_far_target_rests_in_it_and_follows_it():
    planner, data = puck_planner(), mujoco.MjData(from_xml(SLOW_PUCK))
    for target in ([0.7, -0.5], [0.0, 0.2]):
        planner.task.params["target"] = target
        actions = drive(planner, 250, data)[1]
        assert math.dist(data.qpos, target) < 0.2 and np.abs(actions[-10:]).max() < 0.05


def test_the_lure_is_no_part_of_a_plans_cost_and_a_seed_repeats():
    planner = puck_planner()
    data, actions = drive(planner, 30)
    plan = planner.plan(data)
    assert np.abs(plan.ctrl).max() > 0.5
    assert plan.cost == pytest.approx(0.01 * np.square(plan.ctrl).sum(), rel=1e-4)
    planner.reset()
    np.testing.assert_array_equal(drive(planner, 30)[1], actions)


def test_only_a_sparse_cost_without_constraints_is_scouted_and_only_by_default():
    def is_scouted(planner):
        return tick_of(planner)._rounds._scout is not None

    def fenced(traj, params):
        return upright(traj, params) | {"speed": costs.Constraint(traj.qvel[..., 0] - 9)}

    assert is_scouted(puck_planner()) and not is_scouted(puck_planner(sampler="cem"))
    assert not is_scouted(zoplan.Planner(slider_task()))
    assert not is_scouted(zoplan.Planner(zoplan.Task(from_xml(WEAK_PENDULUM), fenced)))


def test_gaps_forget_whole_turns_and_the_sign_of_a_quaternion():
    model = from_xml("""<mujoco><worldbody><body><freejoint/><geom size=".1"/>
      <body><joint range="-30 60"/><geom size=".1"/></body></body></worldbody></mujoco>""")
    space = PoseSpace.of(model, size=2.0)
    poses = space.anywhere(np.random.default_rng(0), model.qpos0, 200)
    assert np.degrees([poses[:, 7].min(), poses[:, 7].max()]) == pytest.approx([-30, 60], abs=2)
    same = poses[0] * [1, 1, 1, -1, -1, -1, -1, 1] + [4, 0, 0, 0, 0, 0, 0, 2 * math.pi]
    gaps = space.squared_gaps(torch.tensor(same), poses[0])
    np.testing.assert_allclose(gaps, [4, 0, 0, 0, 0, 0, 0, 0], atol=1e-12)
