"""Milliseconds for one ask and one tell, at d = 54 with 1,024 samples, on one core."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
import tyro

from benchmarks.common import median_seconds, print_table
from zoplan.samplers.names import SAMPLERS, make_sampler

_SIZE, _KNOTS, _SAMPLES = 54, 9, 1024
# Random costs take no time to compute.
_COSTS = np.random.default_rng(0).random((97, _SAMPLES))


def _round_of(name: str, in_loop: bool) -> Callable[[], None]:
    """In the loop with float32, as a planner has it. Offline with float64, as `minimize` has."""
    sampler, dtype = make_sampler(name), torch.float32 if in_loop else torch.float64
    sampler.reset(torch.zeros(_SIZE, dtype=dtype), 1.0, _SAMPLES, knots=_KNOTS, in_loop=in_loop)
    costs, turns = torch.from_numpy(_COSTS).to(dtype), iter(range(10**9))

    def one_round() -> None:
        if (turn := next(turns)) % 20 == 0:  # one slow round in twenty leaves the median alone
            sampler.shift()
        sampler.ask()
        sampler.tell(costs[turn % len(costs)])

    return one_round


def _round_of_pycma() -> Callable[[], None]:
    with warnings.catch_warnings(action="ignore"):  # it misses matplotlib
        import cma

    search = cma.CMAEvolutionStrategy(np.zeros(_SIZE), 1.0, {"popsize": _SAMPLES, "verbose": -9})
    return lambda: search.tell(search.ask(), _COSTS[search.countiter % len(_COSTS)].tolist())


def main() -> None:
    """Print the medians."""
    torch.set_num_threads(1)
    is_quick = {name: not name.startswith(("gnn", "cas")) for name in SAMPLERS}
    calls = {f"{name} loop": _round_of(name, True) for name in SAMPLERS}
    calls |= {name: _round_of(name, False) for name in SAMPLERS if is_quick[name]}
    with torch.inference_mode():
        seconds = median_seconds(calls | {"pycma": _round_of_pycma()}, 3)
    text = {key: f"{1000 * s:.2f}" for key, s in seconds.items()}.get
    rows = [[name, text(f"{name} loop", ""), text(name, "")] for name in (*SAMPLERS, "pycma")]
    print_table(("sampler", "in the loop, float32", "offline, float64"), rows)


if __name__ == "__main__":
    tyro.cli(main)
