"""Meta-World's environments as TD-MPC2's paper has them, and an agent for each.

It needs `pip install --no-deps metaworld==3.1.2`.
"""

import importlib
from typing import Any

import gymnasium

import zoplan

from .costs import COSTS

# They are the same for all tasks. A coarser timestep would soften the contacts.
SETTINGS = {"samples": 128, "horizon": 0.35, "knots": 4, "noise": 1.0, "timestep": 0.0125 / 3}


def make_env(name: str) -> gymnasium.Env:
    """Return a task with a new goal in every episode, in which each action is repeated twice."""
    tasks = importlib.import_module("metaworld.env_dict").ALL_V3_ENVIRONMENTS_GOAL_OBSERVABLE
    env = tasks[f"{name}-v3-goal-observable"](seed=0)
    # Meta-World has no public way to ask for new goals, which it then draws from np.random.
    vars(env).update(_freeze_rand_vec=False, seeded_rand_vec=False)
    return gymnasium.wrappers.TimeLimit(gymnasium.wrappers.RepeatAction(env, 2), 100)


def make_agent(env: gymnasium.Env, name: str, **settings: Any) -> zoplan.Agent:
    cost = COSTS[name]
    return zoplan.Agent(env, lambda traj, params: cost(traj, params["goal"]), **SETTINGS | settings)
