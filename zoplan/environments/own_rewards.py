"""An environment's own reward, as the arguments of a `Task`."""

from typing import Any

import numpy as np
from torch import Tensor

from zoplan.environments.environment import Environment, attributes, layers
from zoplan.environments.gymnasium_rewards import Rules, rules_of
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.physics.quiet import quiet_dm_control
from zoplan.tasks.loading import load_task
from zoplan.tasks.suite import TASK_NAMES
from zoplan.tasks.task import Terminal

_SUITE = "dm_control.suite."
_SECONDS_OF_SURVIVAL = 1.0


def own_reward(environment: Environment, repeats: int) -> dict[str, Any]:
    """Return the "cost", the "reward" and what else they need, or raise a ValueError.

    Where wrappers repeat an action, the reward of its last step stands for each of the `repeats`.
    """
    if (rules := rules_of(environment.core)) is not None:
        return _of_gymnasium(environment.core, rules, repeats)
    if (name := _suite_name(environment)) is not None:
        task = load_task(name)
        reward = task.reward
        assert reward is not None
        return {
            "cost": lambda traj, params: {"reward": -repeats * reward(traj, params)},
            "reward": lambda traj, params: repeats * reward(traj, params),
            "params": task.params,
        }
    raise ValueError(
        f"{type(environment.core).__name__} needs a cost, as in zoplan.Agent(env, cost). zoplan has"
        " the rewards of Gymnasium's own MuJoCo environments, and of the tasks in `zoplan list`."
    )


def _of_gymnasium(core: Any, rules: Rules, repeats: int) -> dict[str, Any]:
    def cost(traj: Trajectories, params: dict[str, Any]) -> dict[str, Any]:
        return {name: -repeats * term for name, term in rules.rewards(core, traj).items()}

    found: dict[str, Any] = {"cost": cost}
    found["reward"] = lambda traj, params: -sum(cost(traj, params).values())
    is_healthy = rules.is_healthy
    if is_healthy is not None and getattr(core, "_terminate_when_unhealthy", True):
        found["terminate"] = lambda traj, params: ~is_healthy(core, traj)
        found["terminal"] = _survival(core, rules.travelling)
    return found


def _survival(core: Any, travelling: int) -> Terminal:
    """Return a value for being healthy at the horizon, which is greatest at rest in the first pose.

    To the reward alone, a robot that is about to fall is as good as one that stands.
    """
    nq = core.model.nq
    pose = core.init_qpos[travelling:].tolist()
    worth = getattr(core, "_healthy_reward", 1.0) * _SECONDS_OF_SURVIVAL / core.dt

    def terminal(state: Tensor, params: dict[str, Any]) -> Tensor:
        offset = (state[:, travelling:nq] - state.new_tensor(pose)).square().sum(dim=-1)
        motion = state[:, nq + travelling :].square().sum(dim=-1)
        return -worth / (1 + 10 * offset + 0.1 * motion)

    return terminal


def _suite_name(environment: Environment) -> str | None:
    """Return the built-in task that a dm_control environment is. It does not know its own name."""
    task = next(
        filter(None, (attributes(layer).get("_task") for layer in layers(environment.env))), None
    )
    if not (module := type(task).__module__).startswith(_SUITE):
        return None
    from dm_control import suite

    domain = module.removeprefix(_SUITE)
    with quiet_dm_control():
        for name in (name for name in TASK_NAMES if name.startswith(f"{domain}-")):
            other = suite.load(*name.split("-"))
            is_like = type(other.task) is type(task) and _options(other.task) == _options(task)
            if is_like and other.physics.model.ptr.names == environment.model.names:
                return name
    return None


def _options(task: Any) -> dict[str, Any]:
    """Return the numbers and flags with which a dm_control task was made."""
    own = vars(task).items()
    return {
        n: v
        for n, v in own
        if np.isscalar(v) and n not in ("_visualize_reward", "_timeout_progress")
    }
