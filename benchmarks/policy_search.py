"""The same search for a cheetah's policy on the compiled back end and on MuJoCo."""

import time

import tyro

import zoplan
from benchmarks.common import print_table

_STEPS = 1000


def _rate(backend: str, hidden: tuple[int, ...], population: int, generations: int) -> float:
    """Steps per second of the whole search, once its kernel exists."""
    task, policy = zoplan.load_task("cheetah-run"), zoplan.Policy(hidden=hidden)
    objective = zoplan.Objective(
        task,
        policy,
        _STEPS * task.control_dt,
        vary={"qvel": 0.1},
        measure="reward",
        backend=backend,
    )
    objective(objective.x0.expand(population, -1))
    started = time.perf_counter()
    result = zoplan.minimize(
        objective, objective.x0, 0.1, "es", generations * population, population=population
    )
    return result.nfev * _STEPS / (time.perf_counter() - started)


def main(generations: int = 20) -> None:
    """Episodes of 1,000 steps on all cores, with the sampler, the reward and the normalisation."""

    def row(hidden: tuple[int, ...], population: int) -> list[object]:
        own, peer = (_rate(b, hidden, population, generations) for b in ("compiled", "mujoco"))
        policy = " x ".join(map(str, hidden)) or "linear"
        return [policy, population, f"{own:,.0f}", f"{peer:,.0f}", f"{own / peer:.0f}x"]

    cases = [((), 32), ((), 128), ((16, 16), 32)]
    print_table(["policy", "population", "compiled", "mujoco", "gain"], (row(*c) for c in cases))


if __name__ == "__main__":
    tyro.cli(main)
