"""samples="auto", on a planner whose tick time is a known function and never measured."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest

import zoplan
from tests.models import drive, slider, slider_task
from zoplan.planning.auto.sample_count import MOST_SAMPLES, affordable_rounds, calibrate


def machine(per_sample, overhead=0.001, least=2):
    """Its ticks take twice as long once the robot has moved."""

    def make(samples):
        if samples < least:
            raise ValueError("too few")

        def plan(state):
            seconds = overhead + samples * per_sample * (2 if state.qpos[0] > 0.5 else 1)
            return SimpleNamespace(seconds=seconds, action=lambda time, state: np.ones(1))

        return SimpleNamespace(plan=plan, task=SimpleNamespace(actions=None))

    return make


@pytest.mark.parametrize("per_sample", [1e-6, 7e-6, 5e-5, 2e-4])
@pytest.mark.parametrize("period", [0.01, 0.04, 0.5])
def test_the_slowest_tick_fits_and_little_is_wasted(per_sample, period):
    samples = calibrate(machine(per_sample), slider(), period).samples
    slowest = 0.001 + 2 * samples * per_sample
    assert slowest < 0.65 * period
    assert slowest > 0.35 * period or samples == MOST_SAMPLES


def test_a_large_overhead_does_not_leave_the_samples_few():
    samples = calibrate(machine(1e-6, overhead=0.005), slider(), 0.01).samples
    assert 0.005 + 2 * samples * 1e-6 == pytest.approx(0.006, abs=1e-4)


@pytest.mark.parametrize(("per_sample", "rounds"), [(1e-6, 4), (1e-5, 2), (1e-4, 1)])
def test_cheap_samples_are_split_into_rounds(per_sample, rounds):
    assert affordable_rounds(machine(per_sample), slider(), 0.02, 0.01, 0.01) == (rounds, 0.01)


@pytest.mark.parametrize(
    ("overhead", "coarse", "expected"),
    [
        (1e-4, 0.04, (4, 0.002)),  # down to the model's own, and no further
        (2e-3, 0.04, (2, 0.02)),
        (2e-3, 0.01, (2, 0.005)),
        (1e-3, 0.01, (2, 0.0025)),
        (5e-3, 0.01, (1, 0.01)),
    ],
)
def test_spare_time_buys_a_finer_timestep_that_fits_the_period(overhead, coarse, expected):
    found = affordable_rounds(machine(0, overhead), slider(), 0.02, coarse, 0.002)
    assert found == pytest.approx(expected)


def test_a_period_that_cannot_be_met_gets_the_fewest_and_a_warning(caplog):
    with caplog.at_level(logging.WARNING, "zoplan"):
        assert calibrate(machine(1e-3, least=17), slider(), 0.01) == (32, False, 32)
    assert "Even 32 samples" in caplog.text


def test_where_only_ilqg_fits_it_runs_alone(caplog):
    found = calibrate(machine(1e-3, overhead=0.012, least=1), slider(), 0.02, may_be_one=True)
    assert found == (1, True, 8) and not caplog.text


@pytest.mark.parametrize("sampler", ["cem", "sv-cma-es"])
def test_a_real_planner(sampler):
    planner = zoplan.Planner(slider_task(control_dt=0.02), sampler, samples="auto")
    assert isinstance(planner.settings.samples, int)
    assert drive(planner, 100)[0].qpos[0] == pytest.approx(1, abs=0.2)


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="'auto'"):
        zoplan.Planner(slider_task(), samples="many")
