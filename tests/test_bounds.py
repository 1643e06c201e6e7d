"""Bounds in our form and in SciPy's."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

import zoplan
from tests.models import slider, slider_task
from zoplan.realtime.options import choose_options


@pytest.mark.parametrize(
    ("bounds", "low", "high", "warns"),
    [
        ([(0, 1), (2, 3), (None, 5)], [0, 2, -inf], [1, 3, 5], False),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5], False),
        ([(0, 1)], [0], [1], False),
        ((0, None), [0, 0], [inf, inf], False),
        (SimpleNamespace(lb=np.array([0, 2]), ub=np.array([3])), [0, 2], [3, 3], False),
        ([(-1, 1), (-1, 1)], [-1, -1], [1, 1], False),
        ([(-1, 1), (-2, 2)], [-1, -2], [1, 2], False),
        ([(0, 1), (2, None)], [0, 2], [1, inf], False),
        (((-1, -1), (1, 1)), [-1, -1], [1, 1], False),
        (([0, 1], [2, 3]), [0, 1], [2, 3], False),
        ([(0, 1), (2, 3)], [0, 1], [2, 3], True),
        (((0, 1), (2, 3)), [0, 1], [2, 3], True),
        (np.array([[0, 1], [2, 3]]), [0, 1], [2, 3], True),
    ],
)
def test_each_form_is_read_or_else_warned_of(bounds, low, high, warns, caplog):
    (sampler := zoplan.samplers.CEM()).reset(np.zeros(len(low)), 1, bounds=bounds)
    assert [end.tolist() for end in sampler.search.bounds] == [low, high]
    assert ("bounds=([0.0, 2.0], [1.0, 3.0])" in caplog.text) == warns == bool(caplog.text)


def test_all_that_take_bounds_take_pairs():
    pairs = [(0, 1), (2, 3), (-2, -1)]
    found = zoplan.minimize(lambda x: x.square().sum(1), [0, 0, 0], 1, budget=600, bounds=pairs)
    assert found.x.tolist() == pytest.approx([0, 2, -1], abs=0.02)
    task = zoplan.Task(zoplan.Dynamics(max, 1, pairs, 0.1), max)
    assert np.array_equal(task.model.actuator_ctrlrange, pairs)
    planner = zoplan.Planner(slider_task(slider('<motor joint="x"/>' * 3)), "cem", noise=0.5)
    assert choose_options(planner, {"bounds": pairs}).bounds == ([0, 2, -2], [1, 3, -1])


@pytest.mark.parametrize("bounds", [[(0, 1)] * 4, 3, (1, 2, 3)])
def test_the_error_names_both_forms(bounds):
    with pytest.raises(ValueError, match="or a pair for each of the 3"):
        zoplan.minimize(max, [0, 0, 0], 1, bounds=bounds)
