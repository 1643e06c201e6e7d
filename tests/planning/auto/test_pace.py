"""How `samples="auto"` follows the times of its ticks, which are given here and never measured."""

import pytest

import zoplan
from tests.models import drive, slider_task
from zoplan.planning.auto.pace import Pace
from zoplan.planning.planner import tick_of

PERIOD = 0.02


def counts(pace, seconds_per_sample, ticks, overhead=0.002):
    found = []
    for _ in range(ticks):
        pace.note(overhead + seconds_per_sample * pace.samples)
        found.append(pace.samples)
    return found


def test_it_sheds_work_on_a_busy_machine_and_takes_it_back():
    pace = Pace(PERIOD, 8, 1024, may_be_one=False)
    assert set(counts(pace, 1e-5, 300)) == {1024}
    busy = counts(pace, 5e-5, 300)
    assert len(set(busy[10:])) == 1 and 0.5 < (0.002 + 5e-5 * busy[-1]) / PERIOD <= 0.9
    assert counts(pace, 5e-6, 500)[-1] == 1024


def test_one_slow_tick_changes_nothing():
    pace = Pace(PERIOD, 8, 1024, may_be_one=False)
    for _ in range(5):
        pace.note(5.0)
        assert counts(pace, 1e-5, 15)[-1] == 1024


@pytest.mark.parametrize(("may_be_one", "least"), [(False, 8), (True, 1)])
def test_the_last_resort(may_be_one, least):
    assert counts(Pace(PERIOD, 8, 64, may_be_one), 0, 50, overhead=0.03)[-1] == least


@pytest.mark.parametrize("sampler", ["multiscale", "mppi", "cma-es"])
def test_a_search_goes_on_with_another_number(sampler, monkeypatch):
    planner = zoplan.Planner(slider_task(), sampler, samples=128)
    monkeypatch.setattr(Pace, "note", lambda self, seconds: None)
    pace = tick_of(planner).pace = Pace(PERIOD, 8, 128, may_be_one=False)
    data, _ = drive(planner, 20)
    before = planner.plan(data)
    pace.samples = 48
    after = planner.plan(data)
    assert (before.samples, after.samples) == (128, 48) and after.cost <= before.cost
    assert drive(planner, 60, data)[0].qpos[0] == pytest.approx(1, abs=0.1)
