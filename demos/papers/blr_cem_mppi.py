"""Sanokowski, Sun and Khadiv: momentum and temperature in the cross-entropy method."""

import lab
import numpy as np
import torch
from lab import Job, Lab, Run
from matplotlib.axes import Axes

import zoplan
from zoplan.samplers import CEM

TEMPERATURES, MOMENTA = (0.0, 0.1, 0.3, 1.0, 3.0), (0.0, 0.4)
SWEEPS = {"momentum": (0.0, 0.1, 0.3, 0.5, 0.7, 0.9), "temperature": (0.0, 0.03, 0.1, 0.2, 0.3)}
POPULATION, STEPS, TARGET = 512, 500, 100


def chains(job: Job) -> Run:
    """The share of chains that end at the highest peak of this seed's mixture."""
    random, generations = np.random.default_rng(job.seed), job.count(100)
    centres = torch.tensor(random.uniform(-40, 40, (40, 2)))
    log_weights = torch.tensor(random.uniform(size=40)).log()

    def cost(points: torch.Tensor) -> torch.Tensor:
        return -(log_weights - torch.cdist(points, centres).square() / (2 * 3.0)).logsumexp(dim=1)

    peaks = centres
    for _ in range(50):  # mean shift, since near components merge into one higher peak
        peaks = (log_weights - torch.cdist(peaks, centres).square() / 6).softmax(dim=1) @ centres
    highest, found = peaks[cost(peaks).argmin()], []
    for chain in range(job.count(20)):
        sampler = CEM(prior_std=30, prior_mean=0, anneal=int(0.8 * generations), **job.setting)
        sampler.reset(random.normal(0, 18, 2), 6.0, 200, seed=1000 * job.seed + chain)
        lab.search(sampler, cost, generations)
        found.append(float((sampler.mean - highest).norm()) < 1)
    return Run(100 * float(np.mean(found)))


def mixture(bench: Lab) -> None:
    shares = {
        momentum: [
            bench.repeat(chains, "cem", {"momentum": momentum, "temperature": temperature}).of()
            for temperature in TEMPERATURES
        ]
        for momentum in MOMENTA
    }
    rows = [[momentum, *map(lab.spread, row)] for momentum, row in shares.items()]
    bench.table("blr_mixture", ["momentum \\ temperature", *map(str, TEMPERATURES)], rows)

    def draw(axes: Axes) -> None:
        for momentum, row in shares.items():
            axes.plot(list(map(str, TEMPERATURES)), np.mean(row, 1), "o-", label=f"{momentum = }")
        axes.set(xlabel="initial temperature", ylabel="% of chains at the global optimum")
        axes.legend()

    bench.plot("blr_mixture", {"40 modes": draw})


def open_loop(job: Job) -> Run:
    env, generations = next(lab.suite_episodes("cheetah-run", job.seed)), job.count(120, 1)
    objective = zoplan.Objective(
        zoplan.load_task("cheetah-run"),
        zoplan.Movement(curve="zero", knots=STEPS, squash=True, duration=STEPS * 0.01),
        start=env.physics.data.ptr,
        measure="reward",
        threads=1,
    )
    sampler = CEM(anneal=generations // 2, **job.setting)
    sampler.reset(objective.x0.float(), 2.2, job.count(POPULATION, 16), seed=job.seed)
    curve = lab.search(sampler, objective, generations)
    reached = next((number for number, mean in enumerate(curve, 1) if mean >= TARGET), np.inf)
    figures = {"searched": curve[-1], "steps": reached * POPULATION * STEPS / 1e6}
    return Run(lab.suite_return(env, objective.skill(sampler.mean), STEPS), curve, figures)


def cheetah(bench: Lab) -> None:
    plain, panels, rows = bench.repeat(open_loop, "cem", {}), {}, []
    for name, values in SWEEPS.items():
        chosen = values[1 : 2 if bench.quick else None]
        sweep = {"0": plain} | {str(v): bench.repeat(open_loop, "cem", {name: v}) for v in chosen}
        panels[name] = lab.curves(sweep)
        for value, outcome in sweep.items():
            steps = f"{np.median(outcome.of('steps')):.1f}".replace("inf", "never")
            returns = map(lab.spread, (outcome.of("searched"), outcome.of()))
            rows.append([f"{name} {value}", *returns, steps])
    headings = ["setting", "last samples", "mean in dm_control", f"million steps to {TARGET}"]
    bench.table("blr_cheetah", headings, rows)
    bench.plot("blr_cheetah", panels)


if __name__ == "__main__":
    lab.main(mixture, cheetah)
