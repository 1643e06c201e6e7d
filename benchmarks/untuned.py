"""dm_control's tasks with its own reward as the only cost, and no settings at all."""

import multiprocessing

import numpy as np
import torch
import tyro

import zoplan
from benchmarks.common import print_table
from benchmarks.returns import REFERENCE_TASKS
from zoplan.app.running.plants import make_plant
from zoplan.planning.overruns import expecting_overruns

_STEPS = 1000


@expecting_overruns()
def _episode(job: tuple[str, int]) -> tuple[float, str]:
    name, seed = job
    torch.set_num_threads(1)
    built_in = zoplan.load_task(name)
    reward = built_in.reward
    assert reward is not None
    task = zoplan.Task(
        built_in.model,
        lambda traj, params: {"reward": -reward(traj, params)},
        built_in.params,
        control_dt=built_in.control_dt,
    )
    planner, plant = (
        zoplan.Planner(task, threads=1, seed=seed),
        make_plant(name, task, seed, _STEPS),
    )
    planner.reset(plant.model)
    for _ in range(_STEPS):
        plant.step(planner.act(plant.data))
    chosen = planner.settings
    return plant.episode_return(), f"{chosen.horizon:g}, {chosen.knots}, {chosen.timestep:.3g}"


def main(tasks: tuple[str, ...] = REFERENCE_TASKS, seeds: int = 1, workers: int = 2) -> None:
    """In lock step, with the default 512 samples, whether or not they fit the period."""
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        episodes = pool.imap(_episode, [(name, seed) for name in tasks for seed in range(seeds)])
        means = []

        def row(name: str) -> list[str]:
            returns, chosen = zip(*(next(episodes) for _ in range(seeds)), strict=True)
            means.append(np.mean(returns))
            return [name, chosen[0], f"{means[-1]:.0f}"]

        print_table(["Task", "Horizon, knots, timestep", "Return"], map(row, tasks))
    print(f"Mean: {np.mean(means):.0f}")


if __name__ == "__main__":
    tyro.cli(main)
