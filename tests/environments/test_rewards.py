"""The costs that may be left out, against the rewards of `env.step`."""

import gymnasium
import numpy as np
import pytest
from dm_control import suite

import zoplan
from zoplan.environments.environment_task import EnvironmentTask
from zoplan.tasks.terms import cost_terms, endings, task_rewards

# Gymnasium reads a body's position from before the end of its step. The tolerance allows for that.
GYMNASIUM = {
    "Ant-v5": ({"healthy_z_range": (0.2, 0.72), "ctrl_cost_weight": 0.2}, 0.06),
    "HalfCheetah-v5": ({"forward_reward_weight": 2.0}, 1e-6),
    "Hopper-v5": ({"healthy_reward": 3.0}, 1e-6),
    "Humanoid-v5": ({}, 0.01),
    "HumanoidStandup-v5": ({}, 1e-5),
    "InvertedDoublePendulum-v5": ({}, 0.02),
    "InvertedPendulum-v5": ({}, 0),
    "Pusher-v5": ({}, 0.01),
    "Reacher-v5": ({"reward_control_weight": 0.3}, 1e-3),
    "Swimmer-v5": ({}, 1e-6),
    "Walker2d-v5": ({}, 1e-6),
}


def rollout_of(task, actions):
    substeps = round(task.control_dt / task.model.opt.timestep)
    task.refresh()
    simulator = zoplan.Simulator(task.model, "mujoco", threads=1)
    return simulator.rollout(task.environment.data, np.array(actions)[None], substeps=substeps)


@pytest.mark.parametrize("name", GYMNASIUM)
def test_gymnasiums_reward_and_its_end(name):
    options, tolerance = GYMNASIUM[name]
    env = gymnasium.make(name, **options)
    task = EnvironmentTask(env, None, None)
    env.reset(seed=1)
    env.action_space.seed(1)
    actions = [env.action_space.sample() for _ in range(50)]
    traj = rollout_of(task, actions)
    expected, terminated = np.zeros(50), False
    for step, action in enumerate(actions):
        _, reward, terminated, _, info = env.step(action)
        expected[step] = reward - info.get("reward_contact", info.get("reward_impact", 0.0))
        if terminated:
            break
    assert task_rewards(task, traj)[0].numpy() == pytest.approx(expected, abs=tolerance)
    terms = cost_terms(task, traj)
    total = sum(term.total.item() for name, term in terms.items() if name != "terminal")
    assert -total == pytest.approx(expected.sum(), abs=10 * tolerance)
    ends = endings(task, traj)
    assert terminated == (ends is not None)
    assert not terminated or int(ends[0].int().argmax()) == step


@pytest.mark.parametrize(
    "name", ["cartpole-swingup", "cartpole-balance", "walker-run", "reacher-hard"]
)
def test_dm_controls_reward(name):
    env = suite.load(*name.split("-"), task_kwargs={"random": 3})
    task = EnvironmentTask(env, None, None)
    env.reset()
    if name == "reacher-hard":  # its reward is zero unless the target is near
        env.physics.named.model.geom_pos["target"] = env.physics.named.data.geom_xpos["finger"]
    actions = np.random.default_rng(0).uniform(-1, 1, (20, task.model.nu))
    traj = rollout_of(task, actions)
    expected = [env.step(action).reward for action in actions]
    assert np.ptp(expected) > 0
    assert -task.cost(traj, task.params)["reward"][0].numpy() == pytest.approx(expected, abs=1e-6)


def test_an_unknown_reward_asks_for_a_cost():
    class Own(type(gymnasium.make("Reacher-v5").unwrapped)):
        pass

    for env in (Own(), suite.load("cartpole", "two_poles")):
        with pytest.raises(ValueError, match="needs a cost"):
            zoplan.Agent(env)
