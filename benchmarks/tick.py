"""A whole cheetah tick of 0.5 s futures: against the MuJoCo back end, and against batch size."""

import functools

import mujoco
import numpy as np
import tyro

import zoplan
from benchmarks.common import episode_states, print_table
from zoplan.physics.model.state import data_at

_TICKS = 300


def _ticks(states: list[mujoco.MjData], backend: str, samples: int) -> list[zoplan.Plan]:
    task = zoplan.load_task("cheetah-run")
    planner = zoplan.Planner(task, samples=samples, horizon=0.5, backend=backend)
    planner.plan(states[0])
    return [planner.plan(state) for state in states]


def main() -> None:
    """Print the median tick on the states of one episode, and its share outside the rollouts."""
    model, visited = episode_states("cheetah-run", _TICKS)
    states = [data_at(model, state) for state in visited]
    run = functools.partial(_ticks, states)
    runs = {
        ("compiled", 1024): run("compiled", 1024),
        ("mujoco", 1024): _ticks(states[::15], "mujoco", 1024),
        ("compiled", 10240): run("compiled", 10240),
    }
    medians = {key: np.median([plan.seconds for plan in plans]) for key, plans in runs.items()}
    rows = [
        [
            *key,
            f"{1000 * medians[key]:.1f}",
            f"{medians[key] / medians['compiled', 1024]:.1f}x",
            f"{1 - sum(p.rollout_seconds for p in plans) / sum(p.seconds for p in plans):.1%}",
        ]
        for key, plans in runs.items()
    ]
    print_table(("back end", "samples", "ms per tick", "relative", "outside rollouts"), rows)


if __name__ == "__main__":
    tyro.cli(main)
