import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoplan.curves.spline import Spline

splines = st.builds(
    Spline, degree=st.sampled_from([0, 1, 3]), knots=st.integers(5, 12), horizon=st.floats(0.2, 3)
)


def test_closed_forms():
    times, knots = np.array([0.0, 0.25, 0.5, 0.75]), np.array([0.0, 6, 0, 12, 0])
    assert Spline(degree=0, knots=5, horizon=2.0).basis(times) @ knots == pytest.approx(
        [0, 0, 6, 6]
    )
    assert Spline(degree=1, knots=5, horizon=1.5).basis(times) @ knots == pytest.approx(
        [0, 3, 6, 3]
    )
    assert Spline(degree=3, knots=5, horizon=0.5).basis(times[::2]) @ knots == pytest.approx([4, 3])


@given(splines, st.floats(-1, 10))
def test_a_curve_stays_between_its_knots(spline, time):
    weights = spline.basis(np.array([time]))
    assert weights.min() > -1e-12 and weights.sum() == pytest.approx(1)


@given(splines, st.integers(1, 40))
def test_sliding_moves_a_curve_without_changing_it(spline, ticks):
    dt, knots = spline.horizon / 50, np.random.default_rng(0).normal(size=spline.knots)
    later, moved = spline, knots
    for _ in range(ticks):
        later, matrix = later.advanced(dt)
        moved = moved if matrix is None else matrix @ moved
    times = dt * (0.3 + np.arange(50 - ticks))
    expected = spline.basis(times + ticks * dt) @ knots
    np.testing.assert_allclose(later.basis(times) @ moved, expected, atol=1e-4)


def test_refitting_keeps_a_straight_line():
    spline, times = Spline(degree=1, knots=11, horizon=1.0, slides=False), np.linspace(0, 0.5, 7)
    later, matrix = spline.advanced(0.03)
    assert later.basis(times) @ matrix @ np.linspace(0, 1, 11) == pytest.approx(
        times + 0.03, abs=1e-4
    )


def test_a_long_pause_leaves_the_last_value():
    _, matrix = Spline(degree=1, knots=5, horizon=1.0).advanced(1e6)
    assert (matrix @ np.arange(5.0)).tolist() == [4] * 5
