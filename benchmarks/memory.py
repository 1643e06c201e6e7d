"""The process's peak memory over one very long episode."""

import resource
from collections.abc import Iterator

import tyro

import zoplan
from benchmarks.common import print_table
from zoplan.app.running.plants import make_plant


def _rows(name: str, ticks: int, samples: int | None) -> Iterator[list[str]]:
    planner = zoplan.Planner(zoplan.load_task(name), samples=samples)
    plant = make_plant(name, planner.task, 0, ticks)
    planner.reset(plant.model)
    for tick in range(1, ticks + 1):
        plant.step(planner.act(plant.data))
        if tick in (ticks // 100, ticks // 10, ticks // 2, ticks):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            yield [f"{tick:,}", f"{peak:.1f}", f"{plant.episode_return() / tick:.3f}"]


def main(task: str = "cheetah-run", ticks: int = 100_000, samples: int | None = None) -> None:
    """Print the peak at four points of the run, by default with the task's settings."""
    print_table(("ticks", "peak MiB", "mean reward"), _rows(task, ticks, samples))


if __name__ == "__main__":
    tyro.cli(main)
