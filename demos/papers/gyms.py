"""Gym's robots as objectives for linear policies, and their returns in Gymnasium itself."""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium
import numpy as np
from torch import Tensor

import zoplan

STEPS = 1000
_EVEN = (-0.1, 0.1)
_TORSO = ["body.torso.quat"]  # a free joint's qpos would also show how far the robot has come


def _forwards(traj: zoplan.Trajectories, params: dict) -> dict[str, Tensor]:
    return {"speed": -traj.qpos[:, -1, 0] / traj.dt, "effort": traj.ctrl.square().sum(dim=-1)}


def _balance(traj: zoplan.Trajectories, params: dict) -> dict[str, Tensor]:
    x, _, height = traj.site("tip").pos.unbind(-1)
    spin = 1e-3 * traj.qvel[..., 1].square() + 5e-3 * traj.qvel[..., 2].square()
    reward = 10 - 0.01 * x.square() - (height - 2).square() - spin
    return {"balance": -reward.where((height <= 1).cumsum(dim=1) == 0, 0)}


def _upright_forwards(traj: zoplan.Trajectories, params: dict) -> dict[str, Tensor]:
    x = traj.qpos[..., 0]
    speed = x.diff(dim=1, prepend=x[:, :1]) / traj.dt
    return {
        "speed": -speed,
        "effort": traj.ctrl.square().sum(dim=-1),
        "alive": -x.new_ones(x.shape),
    }


def _is_unhealthy(traj: zoplan.Trajectories, params: dict) -> Tensor:
    low, high = params["heights"]
    return (traj.qpos[..., 2] < low) | (traj.qpos[..., 2] > high)


class _Robot(NamedTuple):
    """`hidden` leading joints are not seen. An episode ends if the robot leaves its `heights`."""

    cost: Callable[[zoplan.Trajectories, dict], dict[str, Tensor]]
    weights: dict[str, float]
    hidden: int
    vary: dict[str, float | tuple[float, float]]
    heights: tuple[float, float] | None = None


_ROBOTS = {
    "HalfCheetah": _Robot(_forwards, {"effort": 0.1}, 1, {"qpos": _EVEN, "qvel": 0.1}),
    "Swimmer": _Robot(_forwards, {"effort": 1e-4}, 2, {"qpos": _EVEN, "qvel": _EVEN}),
    "InvertedDoublePendulum": _Robot(_balance, {}, 0, {"qpos": _EVEN, "qvel": 0.1}),
    "Ant": _Robot(_upright_forwards, {"effort": 0.5}, 1, {"qpos": _EVEN, "qvel": 0.1}, (0.2, 1.0)),
    # The weights are those of the paper's Humanoid-v2, which Humanoid-v5 has too.
    "Humanoid": _Robot(
        _upright_forwards,
        {"speed": 1.25, "effort": 0.1, "alive": 5.0},
        1,
        {"qpos": (-0.01, 0.01), "qvel": (-0.01, 0.01)},
        (1.0, 2.0),
    ),
}


def objective(name: str, seed: int, draws: int = 1, normalise: bool = True) -> zoplan.Objective:
    """Return an objective that is minus a linear policy's mean return over `draws` episodes."""
    robot = _ROBOTS[name]
    env = gymnasium.make(f"{name}-v5").unwrapped
    seen = [f"joint.{env.model.joint(i).name}.qpos" for i in range(robot.hidden, env.model.njnt)]
    if robot.heights is not None:
        seen += _TORSO
    task = zoplan.Task(
        env.model,
        robot.cost,
        {"heights": robot.heights},
        robot.weights,
        env.dt,
        terminate=None if robot.heights is None else _is_unhealthy,
    )
    policy = zoplan.Policy(observe=[*seen, "qvel"], normalise=normalise)
    return zoplan.Objective(
        task, policy, STEPS * env.dt, vary=robot.vary, draws=draws, threads=1, seed=seed
    )


def own_return(name: str, skill: zoplan.Skill, seed: int, episodes: int) -> float:
    """Return the policy's mean return in Gymnasium itself."""
    env = gymnasium.make(f"{name}-v5")
    returns = np.zeros(episodes)
    for episode in range(episodes):
        env.reset(seed=1000 * seed + episode)
        has_ended = False
        while not has_ended:
            _, reward, failed, is_over, _ = env.step(skill.action(0.0, env.unwrapped.data))
            returns[episode] += reward
            has_ended = failed or is_over
    return float(returns.mean())
