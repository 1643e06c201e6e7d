"""The paper "Self-Guided Evolution Strategies": past gradients guide the directions."""

import itertools

import lab
import numpy as np
from lab import Job, Lab, Run

import zoplan
from zoplan.samplers import ES, SGES, Sampler

STEPS = 1000
GRID = lab.grid(sigma=(0.03, 0.1, 0.3), rate=(0.3, 1.0, 3.0))


def _sampler(job: Job, objective: zoplan.Objective, pairs: int, subspace: int) -> Sampler:
    shared = {"learning_rate": job.setting["rate"], "shaping": "standard"}
    guided = {"subspace": subspace, "share_rate": 1.05, "least_share": 0.1, "most_share": 0.8}
    sampler = SGES(**shared, **guided) if job.method == "sges" else ES(**shared)
    sampler.reset(objective.x0, job.setting["sigma"], 2 * pairs, seed=job.seed)
    return sampler


def run(job: Job) -> Run:
    """Ten million steps from near one of dm_control's starts, and then its next three episodes."""
    task, episodes = zoplan.load_task("cheetah-run"), lab.suite_episodes("cheetah-run", job.seed)
    joints = [task.model.joint(i).name for i in range(1, task.model.njnt)]
    objective = zoplan.Objective(
        task,
        zoplan.Policy(observe=[*(f"joint.{name}.qpos" for name in joints), "qvel"]),
        STEPS * task.control_dt,
        start=next(episodes).physics.data.ptr,
        vary={"qpos": 0.02, "qvel": 0.1},
        measure="reward",
        threads=1,
        seed=job.seed,
    )
    sampler = _sampler(job, objective, pairs=16, subspace=12)
    curve = lab.search(sampler, objective, job.count(10**7 // (32 * STEPS)))
    skill, others = objective.skill(sampler.mean), itertools.islice(episodes, job.count(3, 1))
    returns = [lab.suite_return(env, skill, job.count(STEPS)) for env in others]
    return Run(float(np.mean(returns)), curve)


def swim(job: Job) -> Run:
    """Half a million steps."""
    objective = zoplan.Objective(zoplan.load_task(lab.ENVS / "swimmer"), threads=1, seed=job.seed)
    sampler = _sampler(job, objective, pairs=4, subspace=2)
    curve = lab.search(sampler, objective, job.count(5 * 10**5 // (8 * STEPS)))
    return Run(lab.policy_return(objective, sampler.mean, job), curve)


def policies(bench: Lab) -> None:
    rows, panels = [], {}
    for name, learn in (("cheetah", run), ("swimmer", swim)):
        panels[name] = lab.curves(
            outcomes := bench.compare(learn, {"sges": GRID, "es": GRID}, tuning_seeds=5)
        )
        for method, o in outcomes.items():
            rows.append([name, method, o.chosen, f"{np.median(o.of()):.0f}", lab.spread(o.of())])
    bench.table("sges_policies", ["task", "sampler", "tuned", "median return", "mean"], rows)
    bench.plot("sges_policies", panels)


if __name__ == "__main__":
    lab.main(policies)
