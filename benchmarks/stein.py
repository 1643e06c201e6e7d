"""SV-CMA-ES as a sampler of its paper's three densities, beside independent runs of CMA-ES.

The paper leaves out its mixture's modes, the planning problem's ends and weights, and where the
particles start. Those are our own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
import tyro
from scipy.stats import qmc
from torch import Tensor

from benchmarks.common import print_table
from zoplan.samplers import SVCMAES

_PARTICLES, _EACH, _TRUE_SAMPLES = 100, 4, 256
_BANDWIDTHS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_MODES = torch.tensor([[-4.0, 3.0], [3.5, 4.0], [-2.5, -4.0], [4.0, -2.5]], dtype=torch.float64)
_SHARES = torch.tensor([0.35, 0.3, 0.2, 0.15], dtype=torch.float64)
_OBSTACLES = torch.from_numpy(qmc.Halton(2, scramble=False).random(16)[1:] * 4 - 2)


def _mixture(x: Tensor) -> Tensor:
    return -(_SHARES.log() - torch.cdist(x, _MODES).square() / 2).logsumexp(1)


def _banana(x: Tensor) -> Tensor:
    valley = ((1 - x[:, 0]).square() + 100 * (x[:, 1] - x[:, 0].square()).square()).log()
    return x.square().sum(1) / 2 + (math.log(30) - valley).square() / (2 * 0.09)


def _planning(x: Tensor) -> Tensor:
    """Five waypoints from (-2, -2) to (2, 2), as offsets from the straight line."""
    line = torch.linspace(-2, 2, 7, dtype=x.dtype)[:, None]
    path = line + torch.nn.functional.pad(x.reshape(-1, 5, 2), (0, 0, 1, 1))
    bumps = (-(path[:, :, None] - _OBSTACLES).square().sum(-1) / (2 * 0.25**2)).exp()
    collision = bumps.mean(-1).sum(-1) / (2 * math.pi * 0.25**2)
    return 25 * collision + 5 * path.diff(dim=1).norm(dim=-1).sum(-1)


@dataclass(frozen=True)
class Density:
    """Minus its logarithm, the paper's step size, and how far apart to start."""

    energy: Callable[[Tensor], Tensor]
    size: int
    sigma: float
    spread: float
    mode_of: Callable[[Tensor], Tensor] | None = None


DENSITIES = {
    "mixture": Density(_mixture, 2, 0.5, 3.0, lambda x: torch.cdist(x, _MODES).argmin(1)),
    "double banana": Density(_banana, 2, 0.5, 1.0, lambda x: x[:, 1] > x[:, 0] ** 2),
    "motion planning": Density(_planning, 10, 0.1, 0.5),
}


def true_samples(density: Density, steps: int) -> Tensor:
    """The ends of independent Metropolis chains, whose proposals have many sizes."""
    random = torch.Generator().manual_seed(0)
    x = density.spread * torch.randn(_TRUE_SAMPLES, density.size, generator=random).double()
    energy = density.energy(x)
    for step in range(steps):
        scale = density.spread * 2.0 / 3 ** (step % 4)
        proposal = x + scale * torch.randn(x.shape, generator=random)
        proposed = density.energy(proposal)
        accepted = torch.rand(len(x), generator=random).log() < energy - proposed
        x, energy = torch.where(accepted[:, None], proposal, x), proposed.where(accepted, energy)
    return x


def particles(
    density: Density, bandwidth: float, repulsion: float, iterations: int, seed: int
) -> Tensor:
    """The means after the paper's annealed run."""
    sampler = SVCMAES(
        particles=_PARTICLES,
        spread=density.spread / density.sigma,
        repulsion=repulsion,
        bandwidth=bandwidth,
        anneal=iterations,
        free_leader=False,
    )
    sampler.reset([0.0] * density.size, density.sigma, _PARTICLES * _EACH, seed=seed)
    for _ in range(iterations):
        sampler.tell(density.energy(sampler.ask()))
    return sampler.means


def log_mmd(x: Tensor, truth: Tensor) -> float:
    """log10 of the squared MMD, with the median distance between true samples as the length."""
    length = torch.pdist(truth).median()

    def likeness(a: Tensor, b: Tensor) -> Tensor:
        return (-(torch.cdist(a, b) / length).square() / 2).exp().mean()

    return float((likeness(x, x) + likeness(truth, truth) - 2 * likeness(x, truth)).log10())


def _rows(seeds: int) -> Iterator[list[str]]:
    for name, density in DENSITIES.items():
        truth = true_samples(density, 10_000)
        # As in the paper, the bandwidth is searched for. That is done on a seed of its own.
        errors = [log_mmd(particles(density, h, 1, 1000, 1000), truth) for h in _BANDWIDTHS]
        bandwidth = _BANDWIDTHS[errors.index(min(errors))]
        row = [name, f"{bandwidth:g}"]
        stein, parallel = (
            [particles(density, bandwidth, g, 1000, s) for s in range(seeds)] for g in (1, 0)
        )
        for runs in (stein, parallel):
            values = [log_mmd(x, truth) for x in runs]
            row.append(f"{np.mean(values):.2f} ± {1.96 * np.std(values) / seeds**0.5:.2f}")
        if density.mode_of is None:
            yield [*row, ""]
        else:
            fewest = min(len(density.mode_of(x).unique()) for x in stein)
            yield [*row, f"{fewest} of {len(density.mode_of(truth).unique())}"]


def main(seeds: int = 10) -> None:
    """Print the mean log10 MMD with its 95% interval, and the fewest modes that a run covered."""
    torch.set_num_threads(1)
    headings = ("density", "bandwidth", "sv-cma-es", "parallel CMA-ES", "modes covered")
    print_table(headings, _rows(seeds))


if __name__ == "__main__":
    tyro.cli(main)
