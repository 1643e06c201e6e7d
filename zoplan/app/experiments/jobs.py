"""Episodes as jobs, which any process on any machine can run."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import mujoco

import zoplan
from zoplan.app.experiments.checkpoint import Checkpoint, key_of
from zoplan.app.running.episode import run_episode
from zoplan.app.running.setups import Setup
from zoplan.tasks.loading import load_task, pickled, task_file
from zoplan.tasks.suite import TASK_NAMES
from zoplan.tasks.task import for_planning

Summary = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """A task for workers. A file's travels with its model, so that they need not have the file.

    `digest` changes with the file and with its model.
    """

    name: str
    digest: str
    content: bytes | None = field(repr=False)


def source_of(name: str) -> Source:
    """A task that cannot be pickled is loaded by each worker from the same path."""
    if name in TASK_NAMES:
        return Source(name, key_of(name, zoplan.__version__, mujoco.__version__), None)
    task = for_planning(load_task(name))
    parts = (task_file(name).read_bytes(), pickle.dumps(task.model))
    digest = key_of(zoplan.__version__, hashlib.sha256(b"".join(parts)).hexdigest())
    try:
        return Source(name, digest, pickled(task))
    except (TypeError, pickle.PicklingError):
        return Source(str(Path(name).expanduser().absolute()), digest, None)


@dataclass(frozen=True)
class Job:
    """One episode."""

    source: Source
    setup: Setup
    steps: int

    @property
    def key(self) -> str:
        """Equal for jobs with equal results."""
        return key_of(self.source.digest, vars(self.setup), self.steps)


def run_job(job: Job) -> Summary:
    """The episode's summary, or an "error" that it would have again."""
    task = None if job.source.content is None else pickle.loads(job.source.content)
    try:
        summary = run_episode(job.source.name, job.setup, job.steps, task=task)
    except ValueError as error:
        return {"error": str(error)}
    return {"error": summary["unscored"]} if "unscored" in summary else summary


class Pool(Protocol):
    """Workers. One that dies is replaced, and its job is run again."""

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Summary]]:
        """Each job with its result, as it finishes."""


@dataclass(frozen=True)
class Runner:
    """Runs the jobs that its checkpoint does not have yet, and calls `on_done` for each job."""

    pool: Pool
    checkpoint: Checkpoint
    on_done: Callable[[], None]

    def __call__(self, jobs: Sequence[Job], may_fail: bool = False) -> list[Summary]:
        """The results in the order of the jobs. Unless they `may_fail`, an error is raised."""
        missing = {job.key: job for job in jobs if job.key not in self.checkpoint.results}
        for _ in range(len(jobs) - len(missing)):
            self.on_done()
        for job, summary in self.pool.run(list(missing.values())):
            if "error" in summary and not may_fail:
                raise ValueError(summary["error"])
            self.checkpoint.add(job.key, summary)
            self.on_done()
        return [self.checkpoint.results[job.key] for job in jobs]
