"""Episodes as jobs, which any process on any machine can run."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import mujoco

import zoplan
from zoplan.app.experiments.checkpoint import Checkpoint, key_of
from zoplan.app.running.environments import is_environment_id
from zoplan.app.running.episode import run_episode
from zoplan.app.running.rehearsal import NO_REHEARSAL, Rehearsal
from zoplan.app.running.setups import Setup
from zoplan.environments.environment_task import EnvironmentTask
from zoplan.tasks.loading import load_with_sources, pickled
from zoplan.tasks.suite import TASK_NAMES
from zoplan.tasks.task import for_planning

Summary = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """A task for workers. A file's task is sent with its model, so they need not have the file.

    `digest` changes with the file, with the modules beside it that it imports, and with its model.
    """

    name: str
    digest: str
    content: bytes | None = field(repr=False)


def source_of(name: str) -> Source:
    """Prepare a task for workers. If it cannot be pickled, each loads it from the same path."""
    if name in TASK_NAMES or is_environment_id(name):
        return Source(name, key_of(name, zoplan.__version__, mujoco.__version__), None)
    task, sources = load_with_sources(name)
    has_environment = isinstance(task, EnvironmentTask)
    task = for_planning(task)
    parts = (*sources, pickle.dumps(task.model))
    digest = key_of(zoplan.__version__, hashlib.sha256(b"".join(parts)).hexdigest())
    if not has_environment:
        with contextlib.suppress(TypeError, pickle.PicklingError):
            return Source(name, digest, pickled(task))
    return Source(str(Path(name).expanduser().absolute()), digest, None)


@dataclass(frozen=True)
class Job:
    """One episode."""

    source: Source
    setup: Setup
    steps: int
    rehearsal: Rehearsal = NO_REHEARSAL

    @property
    def key(self) -> str:
        """The job's name in a checkpoint. Jobs with equal keys have equal results."""
        return key_of(self.source.digest, vars(self.setup), self.steps, *self.rehearsal.key)


def run_job(job: Job) -> Summary:
    """Return the episode's summary, or an "error" that a second attempt would meet too."""
    task = None if job.source.content is None else pickle.loads(job.source.content)
    try:
        summary = run_episode(
            job.source.name, job.setup, job.steps, task=task, rehearsal=job.rehearsal
        )
    except ValueError as error:
        return {"error": str(error)}
    return {"error": summary["unscored"]} if "unscored" in summary else summary


class Pool(Protocol):
    """A set of workers. A worker that dies is replaced, and its job is run again."""

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Summary]]:
        """Yield each job with its result, as soon as it finishes."""


@dataclass(frozen=True)
class Runner:
    """Runs the jobs that its checkpoint does not have yet, and calls `on_done` for each job."""

    pool: Pool
    checkpoint: Checkpoint
    on_done: Callable[[], None]

    def __call__(self, jobs: Sequence[Job], may_fail: bool = False) -> list[Summary]:
        """Return the results in the jobs' order. A job's error is raised, unless `may_fail`."""
        missing = {job.key: job for job in jobs if job.key not in self.checkpoint.results}
        for _ in range(len(jobs) - len(missing)):
            self.on_done()
        for job, summary in self.pool.run(list(missing.values())):
            if "error" in summary and not may_fail:
                raise ValueError(summary["error"])
            self.checkpoint.add(job.key, summary)
            self.on_done()
        return [self.checkpoint.results[job.key] for job in jobs]
