"""Returns over seeds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zoplan.app.episode import Setup, make_planner, run_episode
from zoplan.errors import check_integer


def run_bench(
    names: Sequence[str], setup: Setup, seeds: int, steps: int, on_tick: Callable[[], None]
) -> list[dict[str, Any]]:
    """A summary for each task. Episodes run one at a time, so that their tick times are true."""
    check_integer("seeds", seeds, 1)
    # A mistake in the last name should not wait for all the episodes before it.
    chosen = [make_planner(name, setup).settings for name in names]
    return [
        _summary(
            [
                run_episode(
                    name, setup.with_settings(seed=seed, samples=own.samples), steps, on_tick
                )
                for seed in range(own.seed, own.seed + seeds)
            ]
        )
        for name, own in zip(names, chosen, strict=True)
    ]


def _summary(episodes: list[dict[str, Any]]) -> dict[str, Any]:
    returns = [episode["return"] for episode in episodes]
    shared = ("task", "sampler", "backend", "samples", "iterations", "horizon", "control_dt")
    return {
        **{key: episodes[0][key] for key in shared},
        "return_mean": float(np.mean(returns)),
        "return_min": min(returns),
        "return_max": max(returns),
        "plan_ms_median": float(np.median([episode["plan_ms_median"] for episode in episodes])),
        "plan_ms_p99": max(episode["plan_ms_p99"] for episode in episodes),
        "episodes": episodes,
    }
