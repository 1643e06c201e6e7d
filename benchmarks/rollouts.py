"""Rollout speed beside `mujoco.rollout` and `mujoco.batch`: 256 x 50 steps of random controls."""

import functools
import os
from collections.abc import Callable, Iterator
from unittest import mock

import mujoco
import mujoco.batch
import mujoco.rollout
import numpy as np
import tyro

import zoplan
from benchmarks.common import DOMAIN_TASKS, episode_states, median_seconds, print_table
from zoplan.physics.compiled.codegen.machine import LANES_VARIABLE, host_target
from zoplan.physics.state import data_at

_SAMPLES, _STEPS, _STARTS = 256, 50, 4
_STATE = mujoco.mjtState


def contact_starts(name: str) -> tuple[mujoco.MjModel, list[mujoco.MjData]]:
    """States spread over an episode: in contact, if the robot touches anything."""
    model, states = episode_states(name, 200)
    starts = [data_at(model, state) for state in states[::4]]
    for data in starts:
        mujoco.mj_forward(model, data)
    starts = [data for data in starts if data.ncon] or starts
    return model, [starts[i * len(starts) // _STARTS] for i in range(_STARTS)]


def _flat(model: mujoco.MjModel, data: mujoco.MjData, parts: int) -> np.ndarray:
    flat = np.empty(mujoco.mj_stateSize(model, parts))
    mujoco.mj_getState(model, data, flat, parts)
    return flat


def _contenders(model: mujoco.MjModel, ctrl: np.ndarray) -> dict[str, Callable[..., object]]:
    """Each rolls the controls out from an `MjData`, and records qpos and qvel."""
    scratch, batch = mujoco.MjData(model), mujoco.batch.Batch(model, _SAMPLES, 1)

    def by_rollout(data: mujoco.MjData) -> object:
        start = _flat(model, data, _STATE.mjSTATE_FULLPHYSICS)
        return mujoco.rollout.rollout(
            model, scratch, start, ctrl, initial_warmstart=data.qacc_warmstart
        )

    def by_batch(data: mujoco.MjData) -> object:
        batch.state[:] = _flat(model, data, _STATE.mjSTATE_INTEGRATION)
        return batch.rollout(_STEPS, ctrl, record=["qpos", "qvel"])

    def compiled(lanes: int, threads: int, copies: int = 1) -> Callable[..., object]:
        with mock.patch.dict(os.environ, {LANES_VARIABLE: str(lanes)}):
            simulator = zoplan.Simulator(model, "compiled", threads)
        return functools.partial(
            simulator.rollout, ctrl=np.vstack([ctrl] * copies, dtype=np.float32)
        )

    lanes = host_target().lanes
    return {
        "rollout": by_rollout,
        "batch": by_batch,
        "full": compiled(lanes, 1),
        "half": compiled(max(4, lanes // 2), 1),
        "two": compiled(lanes, 2),
        "large": compiled(lanes, 1, 4),
        "large two": compiled(lanes, 2, 4),
    }


def _rows(tasks: tuple[str, ...], rounds: int) -> Iterator[list[str]]:
    ratios = []
    for name in tasks:
        model, starts = contact_starts(name)
        low, high = model.actuator_ctrlrange.T
        ctrl = np.random.default_rng(0).uniform(low, high, (_SAMPLES, _STEPS, model.nu))
        contenders = _contenders(model, ctrl)
        by_start = [
            median_seconds({n: functools.partial(f, data) for n, f in contenders.items()}, rounds)
            for data in starts
        ]
        us = {n: np.mean([s[n] for s in by_start]) * 1e6 / ctrl[..., 0].size for n in contenders}
        peer = min(us["rollout"], us["batch"])
        ratios.append([peer / us["full"], peer / us["half"]])
        yield [
            name.split("-")[0],
            *(f"{us[n]:.1f}" for n in ("rollout", "batch")),
            *(f"{us[n]:.3f} ({peer / us[n]:.0f}x)" for n in ("full", "half")),
            f"{us['full'] / us['two']:.2f}x",
            f"{us['large'] / us['large two']:.2f}x",
        ]
    means = (f"{ratio:.0f}x" for ratio in np.exp(np.log(ratios).mean(0)))
    yield ["geometric mean", "", "", *means, "", ""]


def main(tasks: tuple[str, ...] = DOMAIN_TASKS, rounds: int = 2) -> None:
    """Print microseconds per step on one thread, and the gain from a second thread."""
    lanes = host_target().lanes
    widths = (f"{lanes} lanes", f"{max(4, lanes // 2)} lanes")
    print_table(
        ("model", "`mujoco.rollout`", "`mujoco.batch`", *widths, "two threads", "with 1,024"),
        _rows(tasks, rounds),
    )


if __name__ == "__main__":
    tyro.cli(main)
