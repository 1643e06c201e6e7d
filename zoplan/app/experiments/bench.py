"""`zoplan bench`: the returns of tasks over several seeds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zoplan.app.experiments.checkpoint import Checkpoint, key_of, resumable
from zoplan.app.experiments.jobs import Job, Runner, Source, Summary, source_of
from zoplan.app.experiments.pools import open_pool
from zoplan.app.running.episode import MAX_STEPS
from zoplan.app.running.rehearsal import NO_REHEARSAL, Rehearsal
from zoplan.app.running.setups import Setup, make_planner
from zoplan.errors import check_integer
from zoplan.planning.settings import Settings
from zoplan.resources import usable_cores

MAX_SEEDS = 10_000


def run_bench(
    names: Sequence[str],
    setup: Setup,
    seeds: int,
    steps: int,
    on_episode: Callable[[], None] = lambda: None,
    workers: int | None = None,
    ray: str | None = None,
    rehearsal: Rehearsal = NO_REHEARSAL,
) -> list[Summary]:
    """Run each task on several seeds, and return a summary for each task.

    By default no two episodes share a core, so the tick times are true.
    """
    check_integer("seeds", seeds, 1, MAX_SEEDS)
    check_integer("steps", steps, 1, MAX_STEPS)
    check_integer("workers", 1 if workers is None else workers, 1)
    share = 1 if ray else max(1, usable_cores() // (workers or 1))
    threads = setup.settings.get("threads", share)
    setup = setup.with_settings(threads=threads)
    # A mistake in the last name should not wait for all the episodes before it.
    chosen = [make_planner(name, setup).settings for name in names]
    sources = [source_of(name) for name in names]
    digests = [source.digest for source in sources]
    jobs = []
    with (
        resumable("bench", digests, vars(setup), steps, *rehearsal.key) as checkpoint,
        open_pool(workers or max(1, usable_cores() // threads), ray, threads) as pool,
    ):
        for source, own in zip(sources, chosen, strict=True):
            work = _fixed_work(setup, own, source, checkpoint)
            for seed in range(own.seed, own.seed + seeds):
                jobs.append(Job(source, setup.with_settings(seed=seed, **work), steps, rehearsal))
        episodes = Runner(pool, checkpoint, on_episode)(jobs)
    return [summarise(episodes[first : first + seeds]) for first in range(0, len(jobs), seeds)]


def _fixed_work(
    setup: Setup, own: Settings, source: Source, checkpoint: Checkpoint
) -> dict[str, Any]:
    """Return what `samples="auto"` chose, for all seeds. A resumed run keeps what it calibrated."""
    if setup.settings.get("samples") != "auto":
        return {"samples": own.samples}
    keys = {name: key_of(name, source.digest) for name in ("iterations", "timestep", "samples")}
    if keys["samples"] not in checkpoint.results:
        if own.iterations > 1:
            checkpoint.add(keys["iterations"], own.iterations)
        usual = make_planner(source.name, setup.with_settings(samples=own.samples)).settings
        if own.timestep != usual.timestep:
            checkpoint.add(keys["timestep"], own.timestep)
        checkpoint.add(keys["samples"], own.samples)
    saved = checkpoint.results
    return {name: saved[key] for name, key in keys.items() if key in saved}


def summarise(episodes: list[Summary]) -> dict[str, Any]:
    """Summarise the episodes of one task with the same settings."""
    returns = [episode["return"] for episode in episodes]
    shared = ("task", "sampler", "backend", "samples", "iterations", "draws", "horizon")
    return {
        **{key: episodes[0][key] for key in (*shared, "control_dt")},
        "return_mean": float(np.mean(returns)),
        "return_min": min(returns),
        "return_max": max(returns),
        "plan_ms_median": float(np.median([episode["plan_ms_median"] for episode in episodes])),
        "plan_ms_p99": max(episode["plan_ms_p99"] for episode in episodes),
        "episodes": episodes,
    }
