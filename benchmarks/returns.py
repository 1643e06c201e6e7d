"""Returns on dm_control, beside TD-MPC2 and beside the MuJoCo back end at the same tick time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tyro

from benchmarks.common import print_table
from zoplan.app.experiments.bench import run_bench
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.tasks.suite import TASK_NAMES

# From the result files of Hansen, Su and Wang (nicklashansen/tdmpc2): the last checkpoints' mean.
TD_MPC2 = {
    "acrobot": {"swingup": 663},
    "ball_in_cup": {"catch": 984},
    "cartpole": {"balance": 998, "balance_sparse": 977, "swingup": 877, "swingup_sparse": 850},
    "cheetah": {"run": 896},
    "finger": {"spin": 991, "turn_easy": 982, "turn_hard": 977},
    "fish": {"swim": 761},
    "hopper": {"stand": 955, "hop": 449},
    "humanoid": {"stand": 906, "walk": 900, "run": 603},
    "pendulum": {"swingup": 838},
    "quadruped": {"walk": 971, "run": 954},
    "reacher": {"easy": 987, "hard": 982},
    "walker": {"stand": 993, "walk": 981, "run": 877},
}
_STEPS, _TRIAL_STEPS = 1000, 60


def _bench(name: str, setup: Setup, seeds: int) -> dict[str, Any]:
    return run_bench([name], setup, seeds, _STEPS)[0]


def _on_mujoco(name: str, milliseconds: float, samples: int) -> Setup:
    """The task's settings, with as many samples as give that median tick."""
    for _ in range(3):
        setup = Setup().with_settings(backend="mujoco", samples=samples)
        taken = run_episode(name, setup, _TRIAL_STEPS)["plan_ms_median"]
        samples = max(2, 2 * round(samples * milliseconds / taken / 2))
    return setup.with_settings(samples=samples)


def _rows(tasks: tuple[str, ...], seeds: int, peer_seeds: int) -> Iterator[list[str]]:
    compared = []
    for name in tasks:
        ours = _bench(name, Setup(), seeds)
        setup = _on_mujoco(name, ours["plan_ms_median"], max(2, ours["samples"] // 24))
        peer = _bench(name, setup, peer_seeds)
        domain, variant = name.split("-")
        if trained := TD_MPC2.get(domain, {}).get(variant):
            compared.append([ours["return_mean"], trained, peer["return_mean"]])
        yield [
            name,
            "{return_mean:.0f} ({return_min:.0f} to {return_max:.0f})".format(**ours),
            str(trained or ""),
            f"{peer['return_mean']:.0f}",
            f"{ours['samples']} / {peer['samples']}",
            f"{ours['plan_ms_median']:.1f} / {peer['plan_ms_median']:.1f}",
            f"{ours['plan_ms_p99']:.1f}",
            f"{1000 * ours['control_dt']:g}",
        ]
    if compared:
        means = (f"{mean:.0f}" for mean in np.mean(compared, axis=0))
        yield [f"mean of the {len(compared)} that TD-MPC2 has", *means, "", "", "", ""]


def main(tasks: tuple[str, ...] = TASK_NAMES, seeds: int = 5, peer_seeds: int = 2) -> None:
    """Print one row per task. The p99 is that of its worst episode."""
    returns = ("zoplan", "TD-MPC2", "`mujoco` back end")
    print_table(
        ("task", *returns, "samples", "median ms", "p99 ms", "period ms"),
        _rows(tasks, seeds, peer_seeds),
    )


if __name__ == "__main__":
    tyro.cli(main)
