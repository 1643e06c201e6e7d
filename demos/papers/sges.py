"""The paper "Self-Guided Evolution Strategies": past gradients guide the directions."""

import functools
from typing import NamedTuple

import gyms
import lab
import numpy as np
from lab import Job, Lab, Run

from zoplan.samplers import ES, SGES


class Setup(NamedTuple):
    """The authors' settings for a robot."""

    steps: int
    rate: float
    sigma: float
    pairs: int
    best: int
    subspace: int
    warm_up: int


SETUPS = {
    "HalfCheetah": Setup(10**7, 0.003, 0.05, 16, 12, 12, 24),
    "Swimmer": Setup(5 * 10**5, 0.005, 0.15, 1, 1, 1, 4),
}
WHOLE_SPACE = "sges, in the whole space"
PLAIN = "es, with all pairs and no momentum"


def learn(name: str, job: Job) -> Run:
    setup = SETUPS[name]
    objective = gyms.objective(name, job.seed)
    # The authors' step is rate / sigma times the shaped estimate, and ours is in sigmas.
    shared = {"learning_rate": setup.rate / setup.sigma**2, "shaping": "standard"}
    if job.method != PLAIN:
        shared |= {"momentum": 0.9, "elite_fraction": setup.best / setup.pairs}
    sampler = ES(**shared)
    if job.method.startswith("sges"):
        sampler = SGES(
            **shared,
            subspace=setup.subspace,
            warm_up=setup.warm_up,
            share_rate=1.05,
            least_share=0.1,
            most_share=0.8,
            random_share=True,
            complement=job.method != WHOLE_SPACE,
        )
    sampler.reset(objective.x0, setup.sigma, 2 * setup.pairs, seed=job.seed)
    curve = lab.search(sampler, objective, job.count(setup.steps // (2 * setup.pairs * gyms.STEPS)))
    return Run(
        gyms.own_return(name, objective.skill(sampler.mean), job.seed, job.count(3, 1)), curve
    )


def policies(bench: Lab) -> None:
    rows = []
    panels = {}
    for name in SETUPS:
        run = functools.partial(learn, name)
        outcomes = {m: bench.repeat(run, m, {}) for m in ("sges", WHOLE_SPACE, "es", PLAIN)}
        panels[name] = lab.curves(outcomes)
        for method, o in outcomes.items():
            rows.append([name, method, f"{np.median(o.of()):,.0f}", lab.spread(o.of())])
    bench.table("sges_policies", ["task", "sampler", "median return", "mean"], rows)
    bench.plot("sges_policies", panels)


if __name__ == "__main__":
    lab.main(policies)
