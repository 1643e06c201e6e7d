import numpy as np
import pytest

import zoplan
from zoplan.curves.gaussians import Gaussians

TIMES = np.linspace(0, 2, 41)


def swing(height, times=TIMES):
    return height * np.stack([np.sin(np.pi * times / 2), times / 2], axis=1)


@pytest.fixture
def promp():
    heights_and_lengths = [(0.8, 30), (1.0, 50), (1.2, 70)]
    shown = [swing(height, np.linspace(0, 2, count)) for height, count in heights_and_lengths]
    return zoplan.ProMP.fit(shown, duration=2.0, knots=12, std=0.001)


def test_fitting_recovers_the_mean_and_the_spread(promp):
    np.testing.assert_allclose(promp.positions(TIMES), swing(1.0), atol=0.01)
    np.testing.assert_allclose(promp.std(TIMES), np.abs(swing(0.2)), atol=0.005)


def test_a_via_point_chooses_among_the_demonstrations(promp):
    taller = promp.condition(1.0, [1.15, np.nan])
    assert taller.positions(1.0)[0, 0] == pytest.approx(1.15, abs=1e-4)
    assert taller.std(1.0)[0, 0] < 2e-4
    np.testing.assert_allclose(taller.positions(TIMES), swing(1.15), atol=0.015)


def test_a_via_point_with_a_velocity_holds_for_every_sample():
    prior = zoplan.ProMP(1.0, np.zeros((8, 1)), np.eye(8)).condition(0.3, [0.5], [-2.0])
    (sampler := zoplan.samplers.CMAES()).reset(
        prior.mean.ravel(), 1.0, 50, covariance=prior.covariance
    )
    weights = sampler.ask()
    np.testing.assert_allclose(prior.positions(0.3, weights), 0.5, atol=0.02)
    np.testing.assert_allclose(prior.velocities(0.3, weights), -2, atol=0.1)
    assert prior.positions(0.9, weights).std() > 0.5


def test_slopes_are_finite_differences():
    curve, times = Gaussians(knots=7, horizon=1.5, phase=0.4), np.linspace(0.01, 2.5, 200)
    differences = (curve.basis(times + 1e-6) - curve.basis(times - 1e-6)) / 2e-6
    np.testing.assert_allclose(curve.slopes(times), differences, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.fit([], 1.0), "At least one"),
        (lambda p: p.fit([swing(1), np.zeros((9, 3))], 1.0), r"1 has the shape \[9, 3\]"),
        (lambda p: p.fit([swing(np.nan)], 1.0), "must be finite"),
        (lambda p: p.condition(3.0, [0, 0]), r"time must be a number in \[0, 2\]"),
        (lambda p: p.condition(1.0, [0]), "need 2 numbers"),
        (lambda p: zoplan.ProMP(1.0, np.zeros((5, 2)), np.eye(5)), r"not \[5, 2\] and \[5, 5\]"),
    ],
)
def test_bad_input(promp, call, message):
    with pytest.raises(ValueError, match=message):
        call(promp)
