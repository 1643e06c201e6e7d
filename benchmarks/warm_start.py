"""Returns when the knots slide with time, and when they are fitted anew at every tick."""

import tyro

from benchmarks.common import print_table
from zoplan.app.experiments.bench import run_bench
from zoplan.app.running.setups import Setup


def _row(task: str, seeds: int) -> list[str]:
    setups = (Setup().with_settings(warm_start=way) for way in ("slide", "refit"))
    summaries = (run_bench([task], setup, seeds, 1000)[0] for setup in setups)
    text = "{return_mean:.0f} ({return_min:.0f} to {return_max:.0f})"
    return [task, *(text.format(**summary) for summary in summaries)]


def main(tasks: tuple[str, ...] = ("cheetah-run", "cartpole-swingup"), seeds: int = 3) -> None:
    """Print the mean return and its range."""
    print_table(("task", "slide", "refit"), (_row(task, seeds) for task in tasks))


if __name__ == "__main__":
    tyro.cli(main)
