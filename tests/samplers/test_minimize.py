import math

import numpy as np
import pytest
import torch

import zoplan


def sphere(x):
    return x.square().sum(1)


def rastrigin(x):
    return (x.square() + 10 * (1 - torch.cos(2 * math.pi * x))).sum(1)


def test_the_result_is_the_best_of_exactly_the_budget():
    seen = []

    def f(x):
        seen.extend(sphere(x).tolist())
        return sphere(x.mul_(2)).numpy() / 4  # in place, and an array

    result = zoplan.minimize(f, np.ones(3), 0.5, budget=103)
    assert (result.nfev, len(seen), result.nit) == (103, 103, 15)
    assert result.fun == min(seen) == sphere(result.x[None]).item() < 0.1


def test_it_stops_at_the_target_and_repeats_with_the_seed():
    a, b, c = (zoplan.minimize(sphere, [1, 1], 1, target=1e-20, seed=s) for s in (5, 5, 6))
    assert a.success and a.fun <= 1e-20 and a.nfev < 1500
    assert torch.equal(a.x, b.x) and not torch.equal(a.x, c.x)


def test_restarts_double_the_population_until_the_global_optimum():
    batches = []

    def f(x):
        batches.append(len(x))
        assert x.abs().max() <= 5
        return rastrigin(x)

    arguments = {"budget": 60_000, "target": 1e-8, "bounds": (-5, 5)}
    result = zoplan.minimize(f, [3.0] * 4, 2.0, **arguments)
    assert result.success and result.restarts > 0
    assert sorted(set(batches)) == [8 * 2**run for run in range(result.restarts + 1)]
    once = zoplan.minimize(f, [3.0] * 4, 2.0, restarts=False, **arguments)
    assert not once.success and once.nfev < 5000


def test_an_optimum_in_a_corner():
    result = zoplan.minimize(sphere, [3.0] * 5, 1, bounds=([1, 1, 1, -9, -9], 9), budget=2500)
    np.testing.assert_allclose(result.x, [1, 1, 1, 0, 0], atol=1e-5)


def test_a_function_that_is_nowhere_finite():
    result = zoplan.minimize(lambda x: sphere(x) * math.nan, [1.0, 2.0], 1, budget=500)
    assert (result.x.tolist(), result.fun, result.success) == ([1, 2], math.inf, False)


def test_the_bar_shows_only_in_a_terminal(monkeypatch, capsys):
    zoplan.minimize(sphere, [1.0], 1, budget=20)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    zoplan.minimize(sphere, [1.0], 1, budget=20)
    assert "minimize" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda x: x}, r"one value each, \[6\], not \[6, 2\]"),
        ({"x0": [[1.0]]}, "vector of finite numbers"),
        ({"sigma": -1}, "not negative"),
        ({"sigma": 0}, "Every dimension is frozen"),
        ({"sigma": [1, 1, 1]}, "one number or 2"),
        ({"bounds": (1, -1)}, "lower bound must be at most"),
        ({"budget": 0}, "budget must be"),
        ({"population": 2}, "population of at least 4"),
        ({"sampler": "cmaes"}, "Did you mean 'cma-es'"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"x0": np.zeros(10**5)}, "full covariance in 100,000 dimensions"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoplan.minimize(**{"f": sphere, "x0": [1.0, 1.0], "sigma": 1} | arguments)
