"""The search: generations of settings on the same seeds, a play-off, and a check on other seeds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoplan.app.experiments.bench import MAX_SEEDS, summarise
from zoplan.app.experiments.checkpoint import Checkpoint, key_of, resumable
from zoplan.app.experiments.jobs import Job, Runner, Source, source_of
from zoplan.app.experiments.pools import open_pool
from zoplan.app.experiments.tuning.search_space import SearchSpace
from zoplan.app.experiments.tuning.timing import FEWEST_SAMPLES, Timing
from zoplan.app.running.episode import MAX_STEPS
from zoplan.app.running.setups import Setup, make_planner
from zoplan.errors import check_integer, check_optional
from zoplan.resources import usable_cores
from zoplan.samplers.names import make_sampler

_SPREAD = 0.25  # the initial sigma, as a share of each parameter's range
_FINALISTS = 3


@dataclass(frozen=True)
class Budget:
    """How much to search. The help of `zoplan tune` explains each field."""

    candidates: int
    population: int
    search: str
    seeds: int
    check_seeds: int
    steps: int

    def __post_init__(self) -> None:
        check_integer("population", self.population, 4, 1000)
        check_integer("candidates", self.candidates, self.population, 100_000)
        check_integer("seeds", self.seeds, 1, MAX_SEEDS)
        check_integer("check_seeds", self.check_seeds, 1, MAX_SEEDS)
        check_integer("steps", self.steps, 1, MAX_STEPS)

    @property
    def episodes(self) -> int:
        """The most episodes that the search runs."""
        searched = self.candidates // self.population * self.population
        return (searched + 2 * (_FINALISTS + 2)) * self.seeds + 2 * self.check_seeds


def tune(
    name: str,
    setup: Setup,
    budget: Budget,
    tick_ms: float | None,
    retime: bool,
    workers: int | None,
    ray: str | None,
    on_episode: Callable[[], None],
) -> tuple[Setup, dict[str, Any]]:
    """Return the best setup, and how it compares with `setup` on held-out seeds."""
    check_optional("tick_ms", tick_ms, 0)
    is_auto = setup.settings.get("samples") == "auto"
    planner = make_planner(name, setup.with_settings(samples=512 if is_auto else None))
    source = source_of(name)
    first = planner.settings.seed
    tick_ms = tick_ms or 1000 * planner.task.control_dt
    # A run that was begun in the narrow space goes on in it, or its episodes would be of no use.
    command = ("tune", source.digest, vars(setup), tick_ms, budget.steps)
    is_narrow = bool(Checkpoint(key_of(*command)).results)
    space = SearchSpace(planner, setup, is_narrow)
    sampler = make_sampler(budget.search)
    start = [parameter.position for parameter in space.each]
    sampler.reset(start, _SPREAD, budget.population, seed=first, bounds=(0, 1))
    held_out = range(first, first + budget.check_seeds)
    seeds = range(held_out.stop, held_out.stop + 2 * budget.seeds)
    with (
        open_pool(usable_cores() if workers is None else workers, ray, threads=1) as pool,
        resumable(*command, *([] if is_narrow else ["wide"])) as checkpoint,
    ):
        timing = Timing(source, setup, space, tick_ms / 1000, retime)
        trials = _Trials(source, Runner(pool, checkpoint, on_episode), budget.steps)
        tried: list[tuple[float, Setup | None]] = []
        for _ in range(budget.candidates // budget.population):
            setups = [timing.with_samples(space.setup_at(x)) for x in sampler.ask().tolist()]
            returns = trials.means(setups, seeds[: budget.seeds])
            sampler.tell(-returns)
            tried += zip(returns.tolist(), setups, strict=True)
        # The best of many is partly luck, so the leaders meet again with more seeds.
        finalists = [each for _, each in sorted(tried, key=lambda pair: -pair[0])[:_FINALISTS]]
        finalists += [
            timing.with_samples(space.setup_at(x)) for x in (sampler.mean.tolist(), start)
        ]
        returns = trials.means(finalists, seeds)
        winner = finalists[returns.argmax()]
        if winner is None or returns.max() == -math.inf:
            raise ValueError(
                trials.error or f"No settings with {FEWEST_SAMPLES} samples fit {tick_ms:g} ms."
            )
        winner, p99 = timing.checked(winner)
        original = timing.with_samples(space.setup_at(start)) if is_auto else setup
        before, after = trials.summaries([original or setup, winner], held_out)
    return winner, {
        "task": name,
        "seeds": list(held_out),
        "tuning_seeds": list(seeds),
        "before": before,
        "after": after,
        "improved": after["return_mean"] > before["return_mean"],
        "tick_ms": tick_ms,
        "plan_ms_p99": p99,
    }


@dataclass
class _Trials:
    """Runs episodes on one thread each, which changes their time but not their return."""

    source: Source
    run: Runner
    steps: int
    error: str = ""

    def means(self, setups: Sequence[Setup | None], seeds: range) -> np.ndarray:
        """Return each setup's mean return.

        It is minus infinity for None, or if an episode fails.
        """
        means = np.full(len(setups), -math.inf)
        usable = [each for each in setups if each]
        results = self.run(self._jobs(usable, seeds), may_fail=True)
        self.error = next((each["error"] for each in results if "error" in each), self.error)
        returns = np.reshape([each.get("return", -math.inf) for each in results], (-1, len(seeds)))
        means[[each is not None for each in setups]] = returns.mean(axis=1)
        return np.where(np.isfinite(means), means, -math.inf)

    def summaries(self, setups: Sequence[Setup], seeds: range) -> list[dict[str, Any]]:
        results = self.run(self._jobs(setups, seeds))
        count = len(seeds)
        return [summarise(results[i : i + count]) for i in range(0, len(results), count)]

    def _jobs(self, setups: Sequence[Setup], seeds: range) -> list[Job]:
        return [
            Job(self.source, setup.with_settings(seed=seed, threads=1), self.steps)
            for setup in setups
            for seed in seeds
        ]
