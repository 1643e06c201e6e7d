"""What the papers' scripts share: seeds, fair tuning, worker processes, tables and plots."""

import importlib
import itertools
import logging
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
import tyro
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import zoplan

ENVS = Path(__file__).parents[2] / "envs"
FIRST_TUNING_SEED = 100
Setting = dict[str, Any]


def env_module(name: str) -> ModuleType:
    """Import the task file of envs/NAME, for the functions that judge its episodes."""
    if (root := str(ENVS.parent)) not in sys.path:
        sys.path.append(root)
    return importlib.import_module(f"envs.{name}.task")


@dataclass(frozen=True)
class Job:
    """One run of a method. In quick mode it only shows that the code works."""

    method: str
    setting: Setting
    seed: int
    quick: bool

    def count(self, full: int, quick: int = 2) -> int:
        return quick if self.quick else full


@dataclass(frozen=True)
class Run:
    """The result of one job. Tuning picks the setting with the highest `score`."""

    score: float
    curve: Sequence[float] = ()
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A method's chosen setting, and its runs on the reported seeds."""

    setting: Setting
    runs: list[Run]

    def of(self, figure: str | None = None) -> np.ndarray:
        return np.array([run.figures[figure] if figure else run.score for run in self.runs])

    @property
    def chosen(self) -> str:
        return ", ".join(f"{name} {value:g}" for name, value in self.setting.items())


@dataclass(frozen=True)
class Lab:
    quick: bool
    output: Path
    map: Callable[..., Any]

    def repeat(
        self, run: Callable[[Job], Run], method: str, setting: Setting, seeds: int = 10
    ) -> Outcome:
        jobs = [
            Job(method, setting, seed, self.quick) for seed in range(1 if self.quick else seeds)
        ]
        return Outcome(setting, list(self.map(run, jobs)))

    def compare(
        self, run: Callable[[Job], Run], grids: Mapping[str, list[Setting]], tuning_seeds: int = 2
    ) -> dict[str, Outcome]:
        """Run each method with the best setting of its grid, which is tuned on other seeds."""
        assert len({len(grid) for grid in grids.values()}) == 1, "all get the same effort"
        outcomes = {}
        for method, grid in grids.items():
            best = grid[0]
            seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + tuning_seeds)
            if len(grid) > 1 and not self.quick:
                jobs = [Job(method, setting, seed, False) for setting in grid for seed in seeds]
                scores = np.reshape([each.score for each in self.map(run, jobs)], (len(grid), -1))
                best = grid[int(scores.mean(axis=1).argmax())]
                print(f"Tuning {method}: {scores.mean(axis=1).round(2)}", flush=True)
            outcomes[method] = self.repeat(run, method, best)
        return outcomes

    def table(self, name: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        lines = [headings, ["---"] * len(headings), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        (self.output / f"{name}.md").write_text(text, "utf-8")
        print(text, flush=True)

    def plot(self, name: str, panels: Mapping[str, Callable[[Axes], object]]) -> None:
        figure = Figure(figsize=(4.2 * len(panels), 3.2), layout="constrained")
        for number, (title, draw) in enumerate(panels.items(), 1):
            draw(figure.add_subplot(1, len(panels), number, title=title))
        figure.savefig(self.output / f"{name}.png", dpi=80)


def grid(**choices: Sequence[Any]) -> list[Setting]:
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def spread(values: np.ndarray, digits: int = 0) -> str:
    """Format the mean over the seeds, with its range."""
    mean, low, high = (f"{v:,.{digits}f}" for v in (values.mean(), values.min(), values.max()))
    return f"{mean} ({low} to {high})"


def curves(outcomes: Mapping[str, Outcome], **labels: str) -> Callable[[Axes], object]:
    """Return a function that draws each method's median and quartiles over the seeds."""

    def draw(axes: Axes) -> None:
        for method, outcome in outcomes.items():
            low, median, high = np.quantile([r.curve for r in outcome.runs], [0.25, 0.5, 0.75], 0)
            axes.plot(median, label=method)
            axes.fill_between(range(len(median)), low, high, alpha=0.25)
        axes.set(**{"xlabel": "generation", "ylabel": "mean return of the samples"} | labels)
        axes.legend()

    return draw


def search(
    sampler: zoplan.samplers.Sampler, f: Callable[[torch.Tensor], torch.Tensor], generations: int
) -> list[float]:
    """Run a fixed number of generations without restarts. Return minus each one's mean value."""
    curve = []
    for _ in range(generations):
        sampler.tell(values := f(sampler.ask()))
        curve.append(-float(values[values.isfinite()].mean()))
    return curve


def rosenbrock(x: torch.Tensor) -> torch.Tensor:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(dim=1)


def policy_return(objective: zoplan.Objective, x: torch.Tensor, job: Job) -> float:
    """Return a policy's mean return over new episodes on MuJoCo itself."""
    return -float(objective.score(objective.replay(objective.skill(x), job.count(16, 1))).mean())


def suite_episodes(name: str, seed: int) -> Iterator[Any]:
    """Yield dm_control's environment at the start of one episode after another."""
    with warnings.catch_warnings(action="ignore"):  # dm_control warns of a missing display
        from dm_control import suite
    logging.getLogger("absl").setLevel(logging.ERROR)  # and of deprecations in its models

    env = suite.load(*name.split("-"), task_kwargs={"random": seed})
    while env.reset():
        yield env


def suite_return(env: Any, skill: zoplan.Skill, steps: int) -> float:
    """Return the sum of dm_control's own rewards."""
    data = env.physics.data.ptr
    dt = env.control_timestep()
    return sum(env.step(skill.action(step * dt, data)).reward for step in range(steps))


def main(*experiments: Callable[[Lab], None]) -> None:
    by_name = {experiment.__name__: experiment for experiment in experiments}

    def run(
        only: tuple[str, ...] = (), quick: bool = False, output: Path = Path("results")
    ) -> None:
        """Write the plots and the tables.

        Args:
            only: The names of some of the experiments.
            quick: A few generations on one seed. The figures then mean nothing.
            output: The folder to write to.
        """
        if unknown := set(only) - set(by_name):
            raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
        output.mkdir(parents=True, exist_ok=True)
        for name in only or by_name:
            started = time.perf_counter()
            if quick:
                by_name[name](Lab(quick, output, map))
                continue
            with multiprocessing.get_context("spawn").Pool(
                None, torch.set_num_threads, [1]
            ) as pool:
                by_name[name](Lab(quick, output, pool.imap))
            print(f"{name} took {time.perf_counter() - started:.0f} s.\n", flush=True)

    tyro.cli(run)
