"""The compiled back end's error in qvel after one step, against `mj_step`."""

import dataclasses
from collections.abc import Iterator

import mujoco
import numpy as np
import tyro

import zoplan
from benchmarks.common import episode_states, print_table
from zoplan.app.doctor import step_errors
from zoplan.tasks.suite import TASK_NAMES

DOMAIN_TASKS = tuple({name.split("-")[0]: name for name in TASK_NAMES}.values())


def moved_away(model: mujoco.MjModel, state: zoplan.State, metres: float) -> zoplan.State:
    """The state with every joint that travels freely along x that much further."""
    qpos = np.array(state.qpos)
    is_free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE
    is_rail = (model.jnt_type == mujoco.mjtJoint.mjJNT_SLIDE) & (model.jnt_axis[:, 0] == 1)
    qpos[model.jnt_qposadr[is_free | (is_rail & ~model.jnt_limited.astype(bool))]] += metres
    return dataclasses.replace(state, qpos=qpos)


def _rows(tasks: tuple[str, ...], ticks: int) -> Iterator[list[str]]:
    for name in tasks:
        model, states = episode_states(name, ticks)
        far = [moved_away(model, state, 1000.0) for state in states]
        travels = not np.array_equal(np.array(far[0].qpos), np.array(states[0].qpos))
        row = [name.split("-")[0]]
        for visited in (states, far) if travels else (states,):
            row += [f"{e:.0e}" for e in np.quantile(step_errors(model, visited), [0.5, 0.99])]
        yield row + [""] * (5 - len(row))


def main(tasks: tuple[str, ...] = DOMAIN_TASKS, ticks: int = 1000) -> None:
    """Print the errors along an episode, and along the same episode 1 km from the origin."""
    print_table(("model", "median", "p99", "median at 1 km", "p99 at 1 km"), _rows(tasks, ticks))


if __name__ == "__main__":
    tyro.cli(main)
