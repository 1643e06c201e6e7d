"""Gym's robots as objectives for linear policies, and their returns in Gymnasium itself."""

import gymnasium
import numpy as np
from torch import Tensor

import zoplan

STEPS = 1000
_EVEN = (-0.1, 0.1)


def _forwards(traj: zoplan.Trajectories, params: dict) -> dict[str, Tensor]:
    return {"speed": -traj.qpos[:, -1, 0] / traj.dt, "effort": traj.ctrl.square().sum(dim=-1)}


def _balance(traj: zoplan.Trajectories, params: dict) -> dict[str, Tensor]:
    x, _, height = traj.site("tip").pos.unbind(-1)
    spin = 1e-3 * traj.qvel[..., 1].square() + 5e-3 * traj.qvel[..., 2].square()
    reward = 10 - 0.01 * x.square() - (height - 2).square() - spin
    return {"balance": -reward.where((height <= 1).cumsum(dim=1) == 0, 0)}


# The cost, its weights, how many leading joints a policy cannot see, and the starts' velocities.
_ROBOTS = {
    "HalfCheetah": (_forwards, {"effort": 0.1}, 1, 0.1),
    "Swimmer": (_forwards, {"effort": 1e-4}, 2, _EVEN),
    "InvertedDoublePendulum": (_balance, {}, 0, 0.1),
}


def objective(name: str, seed: int, draws: int = 1, normalise: bool = True) -> zoplan.Objective:
    """Return an objective that is minus a linear policy's mean return over `draws` episodes."""
    cost, weights, hidden, qvel = _ROBOTS[name]
    env = gymnasium.make(f"{name}-v5").unwrapped
    seen = [f"joint.{env.model.joint(i).name}.qpos" for i in range(hidden, env.model.njnt)]
    return zoplan.Objective(
        zoplan.Task(env.model, cost, weights=weights, control_dt=env.dt),
        zoplan.Policy(observe=[*seen, "qvel"], normalise=normalise),
        STEPS * env.dt,
        vary={"qpos": _EVEN, "qvel": qvel},
        draws=draws,
        threads=1,
        seed=seed,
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
