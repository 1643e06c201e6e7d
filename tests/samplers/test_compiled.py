"""The samplers' machine code beside their torch code, from the same state and on the same noise."""

import copy
import itertools
import math

import pytest
import torch

from zoplan import samplers

SHAPES = [(1, 1, 5), (1, 3, 11), (3, 1, 31), (4, 5, 200), (10, 6, 1000), (17, 16, 130)]
COSTS = {
    "bowl": lambda cost: cost,
    "failures": lambda cost: cost.where(cost < cost.median(), math.nan),
    "one survivor": lambda cost: cost.where(cost == cost.min(), -math.inf),
    "all failed": lambda cost: cost + math.inf,
    "flat": lambda cost: cost * 0 + 3,
    "huge": lambda cost: (cost / cost.max() - 0.5) * 3e38 * 2,
}


def started(sampler, knots, width, population):
    size = knots * width
    sigma = torch.linspace(0.5, 2, size)
    sigma[1::7] = 0
    bounds = (torch.linspace(-3, -1, size), 2.5)
    sampler.reset(torch.zeros(size), sigma, population, bounds=bounds, knots=knots, in_loop=True)
    return sampler


def in_torch(sampler):
    twin = copy.deepcopy(sampler)
    twin._has_compiled_draw = twin._has_compiled_update = False
    return twin


def without_torch(sampler, patch):
    for name in ("_sample", "_update"):
        patch.setattr(sampler, name, None)


def same_state(found, expected):
    one, other = (each.state_dict()["values"] for each in (found, expected))
    assert one.keys() == other.keys()
    torch.testing.assert_close(one, other, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", [samplers.MultiScale, samplers.CEM])
def test_each_step_is_that_of_torch(kind, shape, monkeypatch):
    options = {"momentum": 0.3} if kind is samplers.CEM else {"finest": 0.01}
    sampler = started(kind(**options), *shape)
    random = torch.Generator().manual_seed(0)
    shifts = itertools.cycle(itertools.product([False, True], repeat=2))
    for change in [COSTS["bowl"]] * 4 + [*COSTS.values()]:
        twin, first = in_torch(sampler), torch.randn(shape[0] * shape[1], 2, generator=random)[:, 0]
        with monkeypatch.context() as patch:
            without_torch(sampler, patch)
            found = sampler._ask_after(first)
        torch.testing.assert_close(found, twin._ask_after(first), rtol=1e-4, atol=2e-5)
        same_state(sampler, twin)
        twin.candidates = sampler.candidates
        # Which of two equal costs ranks first is not defined.
        ties = torch.randperm(shape[2], generator=random) / shape[2]
        costs = change((sampler.candidates - 1).square().sum(1) + ties)
        with monkeypatch.context() as patch:
            without_torch(sampler, patch)
            sampler.tell(costs)
        twin.tell(costs)
        same_state(sampler, twin)
        size = len(first)
        matrix = torch.randn(size, size, generator=random) * (
            torch.rand(size, size, generator=random) < 0.3
        )
        shift = next(shifts)
        for each in (sampler, twin):
            each.shift(
                *(
                    given if is_given else None
                    for given, is_given in zip(
                        (matrix / size**0.5, first.clone()), shift, strict=True
                    )
                )
            )
        same_state(sampler, twin)


@pytest.mark.parametrize(
    "options",
    [
        {"prior_std": 2.0},
        {"temperature": 0.2},
        {"momentum": -0.9},
        {"momentum": 0.3, "centre": "updated"},
        {"mean_smoothing": 0.5},
        {"variance_smoothing": 0.5},
        {"finest": 0.1},
        {"elite_fraction": 1.0},
    ],
)
def test_cem_keeps_its_other_options(options):
    sampler = started(samplers.CEM(**options), 3, 2, 100)
    twin = in_torch(sampler)
    for each in (sampler, twin):
        each.tell((each.ask() - 1).square().sum(1))
    same_state(sampler, twin)


@pytest.mark.parametrize("kind", [samplers.MultiScale, samplers.CEM])
def test_what_a_caller_holds_is_never_overwritten(kind):
    sampler = started(kind(), 3, 2, 100)
    held = [sampler.ask(), sampler.mean]
    before = copy.deepcopy(held)
    for _ in range(2):
        sampler.tell((sampler.ask() - 1).square().sum(1))
    torch.testing.assert_close(held, before, rtol=0, atol=0)


@pytest.mark.parametrize("kind", [samplers.MultiScale, samplers.CEM])
def test_an_assigned_mean_may_have_any_layout(kind):
    sampler = started(kind(), 3, 2, 100)
    sampler.mean = torch.linspace(-1, 1, 12)[::2]
    twin = in_torch(sampler)
    for each in (sampler, twin):
        each.tell((each.ask() - 1).square().sum(1))
    same_state(sampler, twin)


def test_a_subclass_keeps_its_own_steps():
    class Contrary(samplers.CEM):
        def _weigh(self, candidates, costs):
            return super()._weigh(candidates, -costs)

    sampler = started(Contrary(), 1, 1, 100)
    sampler.tell(sampler.ask()[:, 0])
    assert sampler.mean > 0.5
