"""A tick of each built-in domain beside the same tick in another checkout of zoplan."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tyro

from benchmarks.common import DOMAIN_TASKS, episode_states, print_table

# It uses only public names, so that it runs in any release. It times the ticks on each line.
_WORKER = """
import json, sys, time, zoplan
planners = {}
for line in sys.stdin:
    name, states = json.loads(line)
    if name not in planners:
        planners[name] = zoplan.Planner(zoplan.load_task(name), threads=1)
    planner, (first, *others) = planners[name], [zoplan.State(**state) for state in states]
    planner.reset()
    planner.act(first)
    began = time.perf_counter()
    for state in others:
        planner.act(state)
    print((time.perf_counter() - began) / len(others), flush=True)
"""


def _rows(other: Path, tasks: tuple[str, ...], rounds: int) -> Iterator[list[str]]:
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in (other, Path(__file__).parents[1])
    ]

    def seconds(worker: subprocess.Popen[str], request: str) -> float:
        assert worker.stdout is not None
        print(request, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for name in tasks:
        states = [vars(state) for state in episode_states(name, 60)[1][-31:]]
        request = json.dumps([name, states], default=np.ndarray.tolist)
        times = np.array([[seconds(w, request) for w in workers] for _ in range(rounds + 1)])[1:]
        ticks = (f"{1000 * total:.2f}" for total in np.median(times, axis=0))
        yield [name, *ticks, f"{np.median(times[:, 1] / times[:, 0]) - 1:+.1%}"]
    for worker in workers:
        worker.communicate()


def main(other: Path, /, tasks: tuple[str, ...] = DOMAIN_TASKS, rounds: int = 15) -> None:
    """The two take turns on one thread, along the same thirty ticks of an episode."""
    print_table(["Task", "There, ms", "Here, ms", "Change"], _rows(other, tasks, rounds))


if __name__ == "__main__":
    tyro.cli(main)
