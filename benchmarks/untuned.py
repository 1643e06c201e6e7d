"""dm_control's tasks with its own reward as the only cost, and no setting but samples="auto"."""

from collections.abc import Iterator

import numpy as np
import tyro

import zoplan
from benchmarks.common import print_table
from benchmarks.returns import REFERENCE_TASKS
from zoplan.app.running.plants import make_plant
from zoplan.planning.overruns import expecting_overruns

_STEPS = 1000


def _reward_as_cost(name: str) -> zoplan.Task:
    built_in = zoplan.load_task(name)
    reward = built_in.reward
    assert reward is not None
    return zoplan.Task(
        built_in.model,
        lambda traj, params: {"reward": -reward(traj, params)},
        built_in.params,
        control_dt=built_in.control_dt,
    )


@expecting_overruns()
def _episode(name: str, seed: int) -> tuple[float, float, str]:
    """Return the return, the p99 of the ticks in periods, and the rounds and samples."""
    task = _reward_as_cost(name)
    planner = zoplan.Planner(task, samples="auto", seed=seed)
    plant = make_plant(name, task, seed, _STEPS)
    planner.reset(plant.model)
    seconds = []
    for _ in range(_STEPS):
        plan = planner.plan(plant.data)
        seconds.append(plan.seconds)
        plant.step(plan.action(plan.time))
    work = f"{planner.settings.iterations} x {planner.settings.samples}"
    return plant.episode_return(), np.percentile(seconds, 99) / task.control_dt, work


def _rows(tasks: tuple[str, ...], seeds: tuple[int, ...]) -> Iterator[list[str]]:
    means = []
    for name in tasks:
        returns, loads, works = zip(*(_episode(name, seed) for seed in seeds), strict=True)
        means.append(np.mean(returns))
        spread = f"{means[-1]:.0f} ({min(returns):.0f} to {max(returns):.0f})"
        yield [name, spread, ", ".join(works), f"{max(loads):.2f}"]
    yield ["mean", f"{np.mean(means):.0f}", "", ""]


def main(
    tasks: tuple[str, ...] = REFERENCE_TASKS, seeds: tuple[int, ...] = (3000, 3001, 3002)
) -> None:
    """Run each task in lock step on each seed, and print its returns.

    The last column is the 99th percentile of the ticks' times, in the task's slowest episode.
    """
    print_table(["Task", "Return", "Rounds x samples", "p99, periods"], _rows(tasks, seeds))


if __name__ == "__main__":
    tyro.cli(main)
