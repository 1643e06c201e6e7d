"""What `zoplan tune` may turn, and the flags for it."""

from types import SimpleNamespace

import pytest

import zoplan
from tests.models import slider_task
from zoplan.app.cli import main
from zoplan.app.experiments.checkpoint import Checkpoint, key_of
from zoplan.app.experiments.jobs import Source, source_of
from zoplan.app.experiments.tuning import search
from zoplan.app.experiments.tuning.search_space import SearchSpace
from zoplan.app.experiments.tuning.timing import Timing
from zoplan.app.running.setups import Setup

FIRST_RELEASE = ["horizon", "knots", "noise", "overdrive", "exploration", "elite_fraction"]


def space_of(sampler, **settings):
    setup = Setup().with_settings(sampler=sampler, **settings)
    return SearchSpace(zoplan.Planner(slider_task(), **setup.settings), setup), setup


@pytest.mark.parametrize("sampler", ["cem", "icem", "mppi", "cma-es"])
def test_it_starts_at_the_settings_and_every_corner_is_valid(sampler):
    space, _ = space_of(sampler)
    names = [parameter.name for parameter in space.each]
    assert "iterations" in names
    assert ("momentum" in names) == ("temperature" in names) == (sampler != "cma-es")
    start = space.setup_at([parameter.position for parameter in space.each]).settings
    assert start["iterations"] == 1 and not start["options"][sampler].get("temperature")
    for end in (0, 1):
        corner = space.setup_at([end if name == "momentum" else 1 for name in names]).settings
        assert zoplan.Planner(slider_task(), **corner).settings.iterations == 4


@pytest.mark.parametrize("samples", [None, 64])
def test_iterations_must_fit_the_time(samples, monkeypatch):
    monkeypatch.setattr(Timing, "_affordable", lambda self, setup: 256)
    monkeypatch.setattr(Timing, "_p99", lambda self, setup: 9.0 * setup.settings["iterations"])
    space, setup = space_of("cem", samples=samples)
    timing = Timing(Source("slider", "iterations", None), setup, space, 0.02, True)
    most = timing.with_samples(space.setup_at([1] * len(space.each)))
    assert most.settings["samples"] == 64
    assert samples is None or timing.checked(most)[0].settings["iterations"] == 2


def test_an_unfinished_run_of_the_first_release_keeps_its_space(monkeypatch, caplog):
    def stop(source, setup, space, *others):
        raise InterruptedError([parameter.name for parameter in space.each])

    monkeypatch.setattr(search, "Timing", stop)
    name, setup = "point_mass-easy", Setup({"sampler": "cem"})
    key = key_of("tune", source_of(name).digest, vars(setup), 5.0, 7)
    Checkpoint(key).add("an episode", {"return": 1.0})
    with pytest.raises(InterruptedError) as stopped:
        search.tune(name, setup, search.Budget(4, 4, "cma-es", 1, 1, 7), 5.0, False, 1, None, int)
    names = stopped.value.args[0]
    assert names[:6] == FIRST_RELEASE and "iterations" not in names and "Resuming" in caplog.text


def test_the_flags(monkeypatch):
    seen = SimpleNamespace()
    episode = lambda name, setup, *given, **named: vars(seen).update(setup.settings) or {}  # noqa: E731
    monkeypatch.setattr("zoplan.app.running.episode.run_episode", episode)
    flags = ["--noise", "0.2", "--knots", "5", "--iterations", "3", "--json"]
    assert main(["run", *flags, "cartpole-balance"]) == 0
    assert (seen.noise, seen.knots, seen.iterations) == (0.2, 5, 3)
