import json
import pickle
import types

import gymnasium
import gymnasium_robotics
import minari
import mujoco
import numpy as np
import pytest
from dm_control import manipulation, suite
from dm_control.suite.wrappers import action_scale
from gymnasium import wrappers
from gymnasium.envs.mujoco.reacher_v5 import ReacherEnv

import zoplan
from envs.meta_world.agent import make_agent, make_env
from envs.meta_world.costs import COSTS
from zoplan.app.cli import main
from zoplan.app.running.setups import Setup
from zoplan.app.viewer.session import Session
from zoplan.physics.compiled import library
from zoplan.physics.model.state import StatePacker
from zoplan.planning.planner import tick_of

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {"samples": 4, "horizon": 0.1, "noise": 1.0, "knots": 3, "ilqg": 0, "backend": "mujoco"}


def hurry(traj, params):
    return {"speed": -traj.qvel.square().sum(dim=-1)}


class Mixed(gymnasium.ActionWrapper):
    """One number drives both joints."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def action(self, action):
        return np.append(action, -0.5 * action)


def myosuite(name):
    import myosuite  # noqa: F401

    return gymnasium.make(name)


@pytest.fixture
def _mended_robotics(monkeypatch):
    """The package compares NumPy's integers with MuJoCo's enums, which 4.2 no longer allows."""
    kinds = types.SimpleNamespace(**{n: int(v) for n, v in mujoco.mjtJoint.__members__.items()})
    mended = types.SimpleNamespace(**vars(mujoco) | {"mjtJoint": kinds})
    monkeypatch.setattr(gymnasium_robotics.utils.mujoco_utils, "mujoco", mended)


ENVIRONMENTS = {
    "bare": ReacherEnv,
    "rescaled and repeated": lambda: wrappers.NormalizeObservation(
        wrappers.RepeatAction(wrappers.RescaleAction(ReacherEnv(), np.float32(0), np.float32(5)), 3)
    ),
    "clipped": lambda: wrappers.ClipAction(ReacherEnv()),
    "narrowed": lambda: wrappers.TransformAction(ReacherEnv(), lambda a: 0.3 * a, None),
    "mixed": lambda: Mixed(ReacherEnv()),
    "dm_control": lambda: action_scale.Wrapper(suite.load("finger", "turn_easy"), 0, 2),
    "composed": lambda: manipulation.load("reach_site_features"),
    "Meta-World": lambda: make_env("door-open"),
    "MyoSuite": lambda: myosuite("myoElbowPose1D6MRandom-v0"),
    "maze": lambda: gymnasium.make("PointMaze_UMaze-v3"),
    "Adroit": lambda: gymnasium.make("AdroitHandDoor-v1"),
    "Fetch": lambda: gymnasium.make("FetchPickAndPlace-v4"),
    "Fetch, blocked": lambda: gymnasium.make("FetchReach-v4"),
    "kitchen": lambda: gymnasium.make("FrankaKitchen-v1", robot_noise_ratio=0),
}


@pytest.mark.usefixtures("_mended_robotics")
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_environment_goes_where_the_plan_says(name):
    env = ENVIRONMENTS[name]()
    env.reset()
    agent = zoplan.Agent(env, hurry, **SMALL | {"timestep": None})
    data, tick = agent.task.environment.data, tick_of(agent.planner)
    if agent.task.actions is None:
        tick.check_timestep_from(data.model.opt.timestep)
    plans, run = [], tick.run
    tick.run = lambda given: plans.append(run(given)) or plans[-1]
    for _ in range(2):
        before = data.qpos.copy()
        action = agent.act()
        assert action in env.action_space if hasattr(env, "action_space") else True
        env.step(action)
        motion = np.abs(data.qpos - before).max()
        assert motion > 1e-4 and plans[-1].times[0] == pytest.approx(data.time)
        tolerance = 0.05 * motion if name.startswith("Fetch") else 1e-6
        assert plans[-1].qpos[0] == pytest.approx(data.qpos, abs=tolerance)


def test_making_an_agent_leaves_the_environment_and_the_generators_alone():
    env = wrappers.RecordEpisodeStatistics(make_env("drawer-open"))
    env.reset()
    core = env.unwrapped

    def everything():
        numbers = (StatePacker(core.model).pack(core.data), core.model.body_pos, core._target_pos)
        counts = (core.curr_path_length, env.episode_lengths)
        return pickle.dumps((numbers, counts, np.random.get_state(), core.np_random))

    before = everything()
    zoplan.Agent(env, hurry, **SMALL).act()
    assert everything() == before


def test_the_copy_of_a_composed_environment_has_a_task_of_its_own():
    envs = [manipulation.load("reach_site_features", seed=0) for _ in range(2)]
    zoplan.Agent(envs[0], hurry, **SMALL)
    first, second = (env.reset().observation for env in envs)
    assert all(np.array_equal(first[name], second[name]) for name in first)


def test_an_agent_follows_resets_that_move_the_furniture_without_compiling_again(monkeypatch):
    env = make_env("drawer-open")
    agent = make_agent(env, "drawer-open", samples=48, threads=1, backend="compiled")
    places = set()
    for seed in range(2):
        np.random.seed(seed)
        env.reset()
        places.add(env.unwrapped.model.body("drawer").pos[0])
        successes = [env.step(agent.act())[4]["success"] for _ in range(45)]
        assert successes[-1] and not successes[0]
        monkeypatch.setattr(library, "new_kernel", lambda job: pytest.fail("It compiled again."))
    assert len(places) == 2


def test_meta_world_has_a_cost_for_each_task():
    from metaworld.env_dict import ALL_V3_ENVIRONMENTS

    assert {f"{name}-v3" for name in COSTS} == set(ALL_V3_ENVIRONMENTS)


def test_an_episode_repeats_after_a_reset_and_params_follow_the_environment():
    env = gymnasium.make("Reacher-v5")
    agent = zoplan.Agent(env, hurry, lambda env: {"now": env.unwrapped.data.time}, **SMALL)
    episodes = []
    for _ in range(2):
        env.reset(seed=0)
        episodes.append([env.step(agent.act())[1] for _ in range(3)])
    assert episodes[0] == episodes[1] and agent.task.params["now"] == pytest.approx(0.04)


def test_a_reward_that_is_flat_until_the_fall_keeps_the_pole_up():
    env = gymnasium.make("InvertedPendulum-v5")
    agent = zoplan.Agent(env, threads=1)
    env.reset(seed=0)
    assert sum(env.step(agent.act())[1] for _ in range(300)) == 300


def meddling(change):
    class Meddling(ReacherEnv):
        def step(self, action):
            return super().step(change(self, action))

    return Meddling()


def squared(env, action):
    return action**3


def pushing(env, action):
    env.data.qfrc_applied[0] = 50 * env.np_random.normal()
    return action


def editing(env, action):
    env.model.dof_damping[0] += 20
    return action


def stopping(env, action):
    env.data.qvel = 0
    return action


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (squared, "no linear function"),
        (pushing, "sets qfrc_applied"),
        (editing, "edits the model's dof_damping"),
        (stopping, "other than through the controls"),
        (lambda env, action: 0 * action, "do not change the model's controls"),
    ],
)
def test_an_environment_that_cannot_be_followed_is_refused_with_the_reason(change, reason):
    with pytest.raises(zoplan.UnsupportedModelError, match=f"cannot follow Meddling.*{reason}"):
        zoplan.Agent(meddling(change), hurry)


def test_own_actions_stand_in_for_an_unknown_rule():
    cubed = zoplan.Actions(lambda state, action: action**3, [-1, -1], 1)
    assert zoplan.Agent(meddling(squared), hurry, actions=cubed, **SMALL).act().shape == (2,)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (lambda: "Hopper-v5", {}, "must be an environment"),
        (lambda: gymnasium.make("Pendulum-v1"), {}, "no MuJoCo simulation"),
        (lambda: gymnasium.make_vec("Reacher-v5", 2), {}, "no vector"),
        (lambda: wrappers.DiscretizeAction(ReacherEnv(), 3), {}, "box of real numbers"),
        (ReacherEnv, {"sample": 3}, "Did you mean 'samples'"),
        (ReacherEnv, {"control_dt": 0.1}, "Unknown argument"),
    ],
)
def test_bad_input_is_refused(make, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zoplan.Agent(make(), hurry, **arguments)


def test_an_id_runs_and_minari_loads_its_episodes(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    command = ["run", "reacher-v5", "--samples", "32", "--seed", "4", "--json", "--episodes", "2"]
    assert main([*command, "--dataset", "reacher/planned-v0"]) == 0
    summaries = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    dataset = minari.load_dataset("reacher/planned-v0")
    env = dataset.recover_environment()
    for seed, episode, summary in zip((4, 5), dataset, summaries, strict=True):
        assert summary["steps"] == 50 and episode.truncations.tolist() == [False] * 49 + [True]
        observations = [env.reset(seed=seed)[0], *(env.step(a)[0] for a in episode.actions)]
        assert np.array_equal(episode.observations, observations)
        assert episode.rewards.sum() == pytest.approx(summary["return"])
        assert np.linalg.norm(observations[-1][-2:]) < np.linalg.norm(observations[0][-2:])
    assert main([*command, "--dataset", "reacher/planned-v0"]) == 2
    assert "already" in capsys.readouterr().err and dataset.total_episodes == 2
    flags = ["--samples", "32", "--seed", "4", "--seeds", "1", "--workers", "1", "--json"]
    assert main(["bench", "Reacher-v5", *flags]) == 0
    assert json.loads(capsys.readouterr().out)[0]["return_mean"] == summaries[0]["return"]
    session = Session("Reacher-v5", Setup({"samples": 32}), tmp_path / "settings.toml")
    for _ in range(52):
        session.tick(None)
    assert not session.frame().notice and session.plant.data.time == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Hoper-v5"], "Did you mean: `Hopper`"),
        (["PointMaze_UMaze-v3"], "needs a cost"),
        (["Reacher-v5", "--mismatch", "0.1"], "runs as it is"),
        (["Reacher-v5", "--dataset", "../up-v0"], "must be an id"),
        (["cartpole-balance", "--dataset", "pole-v0"], "needs a Gymnasium environment"),
        (["Reacher-v5", "--episodes", "2"], "needs --dataset"),
    ],
)
def test_bad_commands_are_refused(arguments, message, capsys):
    assert main(["run", *arguments]) == 2 and message in capsys.readouterr().err
